// For each group, the sum over its members of (a b)^H (a b). All are complex.
#pragma once

#include <vector>

#include "contract.h"
#include "groups.h"
#include "tiles.h"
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
    for (Index row = 0; row < sizes.m; ++row) a_rows_.push_back(2 * row * sizes.k);
    for (Index column = 0; column < std::max(sizes.n, sizes.k); ++column) {
      columns_.push_back(2 * column);
      wide_rows_.push_back(2 * column * sizes.n);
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
        const Index next = groups_.members[std::min(at + kAhead, groups_.starts.back() - 1)];
        Prefetch(b_ + next * 2 * k * n, 2 * k * n);
        for (Index row = 0; row < m; row += kTileRows) {
          MultiplyWide<T>(
              {a_ + member * 2 * m * k, &a_rows_[row], columns_.data(), b_ + member * 2 * k * n,
               wide_rows_.data(), scratch, &stacked_[rows + row], k, 2 * n, 1, 1, false},
              m - row);
        }
      }
      const Contraction plan{{&zero, &zero, &zero, 1},
                             {columns_.data(), nullptr, wide_rows_.data(), n},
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
  static constexpr Index kAhead = 4;  // members that are prefetched

  [[nodiscard]] Index Rows() const { return static_cast<Index>(stacked_.size()); }

  Sizes sizes_;
  const Groups& groups_;
  const T* a_;
  const T* b_;
  T* out_;
  Index width_;
  std::vector<Index> a_rows_, stacked_, columns_, wide_rows_;
};

}  // namespace deepfp
