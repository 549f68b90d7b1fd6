// For each group, the sum over its members of (a b)^H (a b). All are complex.
#pragma once

#include <vector>

#include "contract.h"
#include "groups.h"
#include "vectors.h"

namespace deepfp {

// A group's products never leave the cache, as they would between two kernels.
template <typename T>
class GramOfProducts {
 public:
  struct Sizes {
    Index m, k, n;  // a is [member, m, k], b is [member, k, n], and out is [group, n, n].
  };

  GramOfProducts(Sizes sizes, const Groups& groups, const T* a, const T* b, T* out)
      : sizes_(sizes),
        groups_(groups),
        a_(a),
        b_(b),
        out_(out),
        width_(OddlyPadded<T>(2 * sizes.n)) {
    for (Index row = 0; row < groups.largest * sizes.m; ++row) stacked_.push_back(row * width_);
    for (Index column = 0; column < sizes.n; ++column) {
      columns_.push_back(2 * column);
      out_rows_.push_back(2 * column * sizes.n);
    }
  }

  [[nodiscard]] Index Items() const { return groups_.Count(); }
  [[nodiscard]] Index Scratch() const { return Rows() * (width_ + kTileWidth<T>); }
  [[nodiscard]] Index Cost() const {
    return groups_.starts.back() * sizes_.m * width_ * (sizes_.n + 2 * sizes_.k);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    const auto [m, k, n] = sizes_;
    const Index zero = 0;
    for (Index group = begin; group < end; ++group) {
      Index rows = 0;
      for (Index at = groups_.starts[group]; at < groups_.starts[group + 1]; ++at, rows += m) {
        const Index member = groups_.members[at];
        Product(a_ + member * 2 * m * k, b_ + member * 2 * k * n, scratch + rows * width_);
      }
      const Contraction plan{{&zero, &zero, &zero, 1},
                             {columns_.data(), nullptr, out_rows_.data(), n},
                             {stacked_.data(), stacked_.data(), nullptr, rows},
                             {nullptr, columns_.data(), nullptr, n},
                             true,
                             false,
                             true};
      const Contract<T, true> gram(plan, scratch, scratch, out_ + group * 2 * n * n);
      gram(0, gram.Items(), scratch + Rows() * width_);
    }
  }

 private:
  [[nodiscard]] Index Rows() const { return static_cast<Index>(stacked_.size()); }

  // Two rows at a time, which share the loads of b.
  void Product(const T* a, const T* b, T* to) const {
    const auto [m, k, n] = sizes_;
    for (Index row = 0; row < m; row += 2) {
      const Index next = std::min(row + 1, m - 1);
      for (Index at = 0; at < 2 * n; at += kLanes<T>) {
        Vector<T> real[2] = {};
        Vector<T> imag[2] = {};
        for (Index depth = 0; depth < k; ++depth) {
          const Vector<T> part = LoadUpTo(b + depth * 2 * n + at, 2 * n - at);
          real[0] += a[2 * (row * k + depth)] * part;
          imag[0] += a[2 * (row * k + depth) + 1] * part;
          real[1] += a[2 * (next * k + depth)] * part;
          imag[1] += a[2 * (next * k + depth) + 1] * part;
        }
        Store(to + row * width_ + at, real[0] + TimesI<T>(imag[0]));
        Store(to + next * width_ + at, real[1] + TimesI<T>(imag[1]));
      }
    }
  }

  Sizes sizes_;
  const Groups& groups_;
  const T* a_;
  const T* b_;
  T* out_;
  Index width_;
  std::vector<Index> stacked_, columns_, out_rows_;
};

}  // namespace deepfp
