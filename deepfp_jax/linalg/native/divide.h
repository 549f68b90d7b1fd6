// b (matrix + diag(shift))^-p for p = 1, 2, ..., from one Cholesky factor. All are complex.
#pragma once

#include <algorithm>
#include <cmath>
#include <new>
#include <vector>

#include "tiles.h"
#include "transpose.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Divide {
 public:
  struct Sizes {
    Index count, rows, n, powers;  // b is [count, rows, n], and out [count, powers, rows, n].
  };

  Divide(Sizes sizes, const T* b, const T* matrix, const T* shift, T* out)
      : sizes_(sizes),
        b_(b),
        matrix_(matrix),
        shift_(shift),
        out_(out),
        u_width_(OddlyPadded<T>(2 * sizes.n)),
        x_width_(Padded<T>(2 * sizes.rows)) {
    for (Index k = 0; k <= sizes.n; ++k) {
      u_rows_.push_back(k * u_width_);
      u_columns_.push_back(2 * k);
      x_rows_.push_back(k * x_width_);
    }
  }

  [[nodiscard]] Index Items() const { return sizes_.count; }
  [[nodiscard]] Index Scratch() const {
    return sizes_.n * (u_width_ + x_width_) +
           Blocks() * static_cast<Index>(sizeof(Triangle) / sizeof(T));
  }
  [[nodiscard]] Index Cost() const {
    return sizes_.count * sizes_.n * sizes_.n * (2 * sizes_.n + 2 * sizes_.powers * x_width_);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    const auto [count, rows, n, powers] = sizes_;
    T* u = scratch;
    T* x = u + n * u_width_;  // One right-hand side per pair of lanes.
    auto* blocks = new (x + n * x_width_) Triangle[Blocks()];
    for (Index item = begin; item < end; ++item) {
      Factorise(matrix_ + item * 2 * n * n, shift_ + item * n, u, blocks);
      std::fill_n(x, n * x_width_, 0);
      Transpose<T>({b_ + item * 2 * rows * n, 2 * n}, {x, x_width_}, rows, n, -1);
      for (Index power = 0; power < powers; ++power) {
        Forward(u, blocks, x);
        Backward(u, blocks, x);
        Transpose<T>({x, x_width_}, {out_ + (item * powers + power) * 2 * rows * n, 2 * n}, n, rows,
                     -1);
      }
    }
  }

 private:
  // A few rows of a lower triangular system: the inverses of its diagonal, and what lies below.
  struct Triangle {
    T scale[kTileRows] = {};
    T real[kTileRows][kTileRows] = {};
    T imag[kTileRows][kTileRows] = {};
  };

  // Solves it in place for `count` rows, which lie `step` apart.
  static void Substitute(const Triangle& triangle, T* rows, Index count, Index step, Index width) {
    for (Index at = 0; at < width; at += kLanes<T>) {
      Vector<T> solved[kTileRows] = {};
      Vector<T> turned[kTileRows] = {};
#pragma GCC unroll 4
      for (int row = 0; row < kTileRows; ++row) {
        if (row == count) break;
        Vector<T> rest = Load(rows + row * step + at);
#pragma GCC unroll 4
        for (int k = 0; k < row; ++k) {
          rest = rest - triangle.real[row][k] * solved[k] - triangle.imag[row][k] * turned[k];
        }
        solved[row] = rest * triangle.scale[row];
        turned[row] = TimesI<T>(solved[row]);
        Store(rows + row * step + at, solved[row]);
      }
    }
  }

  // The lower Cholesky factor of `count` rows on the diagonal, from their upper triangle.
  Triangle FactoriseBlock(const T* block, const T* shift, Index count) const {
    Triangle lower;
    auto& [scale, real, imag] = lower;
#pragma GCC unroll 4
    for (Index row = 0; row < kTileRows; ++row) {
      if (row == count) break;
      T pivot = block[row * (u_width_ + 2)] + shift[row];
#pragma GCC unroll 4
      for (Index column = 0; column < row; ++column) {
        T re = block[column * u_width_ + 2 * row];
        T im = -block[column * u_width_ + 2 * row + 1];
#pragma GCC unroll 4
        for (Index k = 0; k < column; ++k) {
          re -= real[row][k] * real[column][k] + imag[row][k] * imag[column][k];
          im -= imag[row][k] * real[column][k] - real[row][k] * imag[column][k];
        }
        real[row][column] = re *= scale[column];
        imag[row][column] = im *= scale[column];
        pivot -= re * re + im * im;
      }
      scale[row] = 1 / std::sqrt(pivot);
    }
    return lower;
  }

  // matrix + diag(shift) = u^H u. What lies under the diagonal of u has no meaning.
  void Factorise(const T* matrix, const T* shift, T* u, Triangle* blocks) const {
    const Index n = sizes_.n;
    for (Index top = 0; top < n; top += kTileRows) {
      const Index end = std::min(top + kTileRows, n);
      const Index left = 2 * top / kLanes<T> * kLanes<T>;
      const Index width = Padded<T>(2 * n) - left;
      for (Index row = top; row < end; ++row) {
        for (Index at = left; at < 2 * n; at += kLanes<T>) {
          Store(u + u_rows_[row] + at, LoadUpTo(matrix + 2 * row * n + at, 2 * n - at));
        }
      }
      MultiplyWide<T>({u, &u_columns_[top], u_rows_.data(), u + left, u_rows_.data(), u + left,
                       &u_rows_[top], top, width, -1, 1, true},
                      end - top);
      const Triangle lower = FactoriseBlock(u + u_rows_[top] + 2 * top, shift + top, end - top);
      Substitute(lower, u + u_rows_[top] + left, end - top, u_width_, width);
      blocks[top / kTileRows] = lower;
    }
  }

  // x <- u^-H x.
  void Forward(const T* u, const Triangle* blocks, T* x) const {
    for (Index top = 0; top < sizes_.n; top += kTileRows) {
      const Index end = std::min(top + kTileRows, sizes_.n);
      MultiplyWide<T>({u, &u_columns_[top], u_rows_.data(), x, x_rows_.data(), x, &x_rows_[top],
                       top, 2 * sizes_.rows, -1, 1, true},
                      end - top);
      Substitute(blocks[top / kTileRows], x + x_rows_[top], end - top, x_width_, x_width_);
    }
  }

  // x <- u^-1 x.
  void Backward(const T* u, const Triangle* blocks, T* x) const {
    for (Index top = (Blocks() - 1) * kTileRows; top >= 0; top -= kTileRows) {
      const Index end = std::min(top + kTileRows, sizes_.n);
      const Index last = end - top - 1;
      MultiplyWide<T>({u, &u_rows_[top], &u_columns_[end], x, &x_rows_[end], x, &x_rows_[top],
                       sizes_.n - end, 2 * sizes_.rows, 1, 1, true},
                      end - top);
      const Triangle& lower = blocks[top / kTileRows];
      Triangle reversed;  // Its adjoint, from the last row up.
      for (Index row = 0; row <= last; ++row) {
        reversed.scale[row] = lower.scale[last - row];
        for (Index k = 0; k < row; ++k) {
          reversed.real[row][k] = lower.real[last - k][last - row];
          reversed.imag[row][k] = -lower.imag[last - k][last - row];
        }
      }
      Substitute(reversed, x + x_rows_[end - 1], end - top, -x_width_, x_width_);
    }
  }

  [[nodiscard]] Index Blocks() const { return DivideUp(sizes_.n, kTileRows); }

  Sizes sizes_;
  const T* b_;
  const T* matrix_;
  const T* shift_;
  T* out_;
  Index u_width_, x_width_;
  std::vector<Index> u_rows_, u_columns_, x_rows_;
};

}  // namespace deepfp
