// The lower Cholesky factor of I + x x^H and its inverse, by Householder steps on [I, x].
#pragma once

#include <algorithm>
#include <cmath>

#include "vectors.h"

namespace deepfp {

template <typename T>
class Root {
 public:
  struct Sizes {
    Index count, n, columns;  // of x
  };

  Root(Sizes sizes, const T* x, T* lower, T* inverse, T* excess)
      : sizes_(sizes),
        x_(x),
        lower_(lower),
        inverse_(inverse),
        excess_(excess),
        width_(Padded<T>(2 * sizes.columns)) {}

  [[nodiscard]] Index Items() const { return sizes_.count; }
  [[nodiscard]] Index Scratch() const { return sizes_.n * width_; }
  [[nodiscard]] Index Cost() const { return sizes_.count * sizes_.n * sizes_.n * (8 * width_); }

  void operator()(Index begin, Index end, T* rows) const {
    const auto [count, n, columns] = sizes_;
    for (Index item = begin; item < end; ++item) {
      for (Index row = 0; row < n; ++row) {
        const T* from = x_ + (item * n + row) * 2 * columns;
        for (Index at = 0; at < width_; at += kLanes<T>) {
          Store(rows + row * width_ + at, LoadUpTo(from + at, 2 * columns - at));
        }
      }
      Reflect(rows, lower_ + item * 2 * n * n, excess_ + item * n);
      Invert(lower_ + item * 2 * n * n, inverse_ + item * 2 * n * n);
    }
  }

  // `rows` are padded to whole vectors, and are used up.
  void Reflect(T* rows, T* lower, T* excess) const {
    const Index n = sizes_.n;
    std::fill_n(lower, 2 * n * n, 0);
    for (Index done = 0; done < n; ++done) {
      const T* pivot = rows + done * width_;
      Vector<T> squares{};
      for (Index at = 0; at < width_; at += kLanes<T>) {
        squares += Load(pivot + at) * Load(pivot + at);
      }
      excess[done] = Sum<T>(squares);
      const T diagonal = lower[2 * done * (n + 1)] = std::sqrt(1 + excess[done]);
      const T per_diagonal = 1 / diagonal;
      const T per_reflection = 1 / (1 + diagonal);
      for (Index below = done + 1; below < n; ++below) {
        T* row = rows + below * width_;
        Vector<T> along{};
        Vector<T> across{};
        for (Index at = 0; at < width_; at += kLanes<T>) {
          along += Load(row + at) * Load(pivot + at);
          across += Load(row + at) * Swapped<T>(Load(pivot + at));
        }
        T* entry = lower + 2 * (below * n + done);
        entry[0] = Sum<T>(along) * per_diagonal;
        entry[1] = Sum<T>(across * Pairs<T>(-1, 1)) * per_diagonal;
        const T real = entry[0] * per_reflection;
        const Vector<T> imag = Pairs<T>(-1, 1) * (entry[1] * per_reflection);
        for (Index at = 0; at < width_; at += kLanes<T>) {
          const Vector<T> part = Load(pivot + at);
          Store(row + at, Load(row + at) - real * part - imag * Swapped<T>(part));
        }
      }
    }
  }

  void Invert(const T* lower, T* inverse) const {
    const Index n = sizes_.n;
    std::fill_n(inverse, 2 * n * n, 0);
    for (Index row = 0; row < n; ++row) {
      const T* factors = lower + 2 * row * n;
      const T scale = inverse[2 * row * (n + 1)] = 1 / factors[2 * row];
      for (Index column = 0; column < row; ++column) {
        T real = 0;
        T imag = 0;
        for (Index k = column; k < row; ++k) {
          const T* known = inverse + 2 * (k * n + column);
          real += factors[2 * k] * known[0] - factors[2 * k + 1] * known[1];
          imag += factors[2 * k] * known[1] + factors[2 * k + 1] * known[0];
        }
        inverse[2 * (row * n + column)] = -real * scale;
        inverse[2 * (row * n + column) + 1] = -imag * scale;
      }
    }
  }

 private:
  Sizes sizes_;
  const T* x_;
  T* lower_;
  T* inverse_;
  T* excess_;
  Index width_;
};

}  // namespace deepfp
