// b (matrix + diag(shift))^-p for p = 1, 2, ..., from one Cholesky factor. All are complex.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "tiles.h"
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
        // An odd number of vectors, so that a column spreads over all the sets of the cache.
        u_width_((DivideUp(2 * sizes.n, kLanes<T>) | 1) * kLanes<T>),
        x_width_(Padded<T>(2 * sizes.rows)) {
    for (Index k = 0; k <= sizes.n; ++k) {
      u_rows_.push_back(k * u_width_);
      u_columns_.push_back(2 * k);
      x_rows_.push_back(k * x_width_);
    }
  }

  [[nodiscard]] Index Items() const { return sizes_.count; }
  [[nodiscard]] Index Scratch() const { return sizes_.n * (u_width_ + x_width_ + 1); }
  [[nodiscard]] Index Cost() const {
    return sizes_.count * sizes_.n * sizes_.n * (2 * sizes_.n + 2 * sizes_.powers * x_width_);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    const auto [count, rows, n, powers] = sizes_;
    T* u = scratch;
    T* x = u + n * u_width_;  // One right-hand side per pair of lanes.
    T* inverse_pivots = x + n * x_width_;
    for (Index item = begin; item < end; ++item) {
      Factorise(matrix_ + item * 2 * n * n, shift_ + item * n, u, inverse_pivots);
      std::fill_n(x, n * x_width_, 0);
      Adjoint(b_ + item * 2 * rows * n, rows, n, 2 * n, x, x_width_);
      for (Index power = 0; power < powers; ++power) {
        Forward(u, inverse_pivots, x);
        Backward(u, inverse_pivots, x);
        Adjoint(x, n, rows, x_width_, out_ + (item * powers + power) * 2 * rows * n, 2 * n);
      }
    }
  }

 private:
  static void Adjoint(const T* from, Index rows, Index columns, Index from_width, T* to,
                      Index to_width) {
    for (Index column = 0; column < columns; ++column) {
      for (Index row = 0; row < rows; ++row) {
        to[column * to_width + 2 * row] = from[row * from_width + 2 * column];
        to[column * to_width + 2 * row + 1] = -from[row * from_width + 2 * column + 1];
      }
    }
  }

  // Scales `pivot`, and takes it, times each of `count` factors, from as many other rows.
  static void Eliminate(T* pivot, T scale, Index width, Index count, Index row_step,
                        const T (&factors)[kTileRows][2]) {
    for (Index at = 0; at < width; at += kLanes<T>) {
      const Vector<T> scaled = Load(pivot + at) * scale;
      const Vector<T> turned = TimesI<T>(scaled);
      Store(pivot + at, scaled);
      for (Index other = 0; other < count; ++other) {
        T* row = pivot + (other + 1) * row_step + at;
        Store(row, Load(row) - factors[other][0] * scaled - factors[other][1] * turned);
      }
    }
  }

  // matrix + diag(shift) = u^H u. What lies under the diagonal of u has no meaning.
  void Factorise(const T* matrix, const T* shift, T* u, T* inverse_pivots) const {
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
      for (Index row = top; row < end; ++row) {
        const T* diagonal = u + u_rows_[row] + 2 * row;
        const T scale = inverse_pivots[row] = 1 / std::sqrt(*diagonal + shift[row]);
        T factors[kTileRows][2];
        for (Index other = 1; row + other < end; ++other) {
          factors[other - 1][0] = diagonal[2 * other] * scale;
          factors[other - 1][1] = -diagonal[2 * other + 1] * scale;
        }
        Eliminate(u + u_rows_[row] + left, scale, width, end - row - 1, u_width_, factors);
      }
    }
  }

  // x <- u^-H x.
  void Forward(const T* u, const T* inverse_pivots, T* x) const {
    for (Index top = 0; top < sizes_.n; top += kTileRows) {
      const Index end = std::min(top + kTileRows, sizes_.n);
      MultiplyWide<T>({u, &u_columns_[top], u_rows_.data(), x, x_rows_.data(), x, &x_rows_[top],
                       top, x_width_, -1, 1, true},
                      end - top);
      for (Index row = top; row < end; ++row) {
        T factors[kTileRows][2];
        for (Index other = row + 1; other < end; ++other) {
          factors[other - row - 1][0] = u[u_rows_[row] + 2 * other];
          factors[other - row - 1][1] = -u[u_rows_[row] + 2 * other + 1];
        }
        Eliminate(x + x_rows_[row], inverse_pivots[row], x_width_, end - row - 1, x_width_,
                  factors);
      }
    }
  }

  // x <- u^-1 x.
  void Backward(const T* u, const T* inverse_pivots, T* x) const {
    for (Index end = sizes_.n; end > 0; end -= kTileRows) {
      const Index top = std::max<Index>(end - kTileRows, 0);
      MultiplyWide<T>({u, &u_rows_[top], &u_columns_[end], x, &x_rows_[end], x, &x_rows_[top],
                       sizes_.n - end, x_width_, 1, 1, true},
                      end - top);
      for (Index row = end - 1; row >= top; --row) {
        T factors[kTileRows][2];
        for (Index other = row - 1; other >= top; --other) {
          factors[row - 1 - other][0] = u[u_rows_[other] + 2 * row];
          factors[row - 1 - other][1] = u[u_rows_[other] + 2 * row + 1];
        }
        Eliminate(x + x_rows_[row], inverse_pivots[row], x_width_, row - top, -x_width_, factors);
      }
    }
  }

  Sizes sizes_;
  const T* b_;
  const T* matrix_;
  const T* shift_;
  T* out_;
  Index u_width_, x_width_;
  std::vector<Index> u_rows_, u_columns_, x_rows_;
};

}  // namespace deepfp
