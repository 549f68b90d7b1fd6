// A product of two arrays over any of their axes, read in place.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "tiles.h"
#include "transpose.h"
#include "vectors.h"

namespace deepfp {

// Some axes as one. Entry n of each list is the offset of their n-th combination in that array.
struct Offsets {
  const Index *a, *b, *c;
  Index size;
  // If set, matrix n has only the entries from starts[n] to starts[n + 1], at most `size` of them.
  const Index* starts = nullptr;

  [[nodiscard]] Offsets Of(Index matrix) const {
    if (starts == nullptr) return *this;
    const Index first = starts[matrix];
    return {a + first, b + first, c + first, starts[matrix + 1] - first};
  }

  [[nodiscard]] Index Mean(Index matrices) const {
    return starts == nullptr ? size : starts[matrices] / matrices;
  }
};

// c[batch, row, column] = sum over depth of a[batch, row, depth] b[batch, depth, column].
// The columns are the last axes of c.
struct Contraction {
  Offsets batch, rows, depth, columns;
  bool conjugate_a, conjugate_b;
  bool hermitian;  // c is, so the part under its diagonal is copied and not computed
};

// Lists the offsets of those four groups and of the axes of any index. Each axis, from the fastest,
// has five numbers: its group, its length, and its strides in a, b and c.
inline std::array<Offsets, 5> ListOffsets(const Index* axes, const Index* end,
                                          std::vector<Index>& storage) {
  Index sizes[5] = {1, 1, 1, 1, 1};
  for (const Index* axis = axes; axis != end; axis += 5) sizes[axis[0]] *= axis[1];
  storage.resize(3 * (sizes[0] + sizes[1] + sizes[2] + sizes[3] + sizes[4]));
  std::array<Offsets, 5> groups{};
  Index* list = storage.data();
  for (int group = 0; group < 5; ++group) {
    groups[group] = {list, list + sizes[group], list + 2 * sizes[group], sizes[group]};
    for (int array = 0; array < 3; ++array, list += sizes[group]) {
      Index filled = 1;
      for (const Index* axis = axes; axis != end; axis += 5) {
        if (axis[0] != group) continue;
        const Index length = axis[1];
        const Index stride = axis[2 + array];
        for (Index n = 0; n < filled; ++n) {
          Index offset = list[n];
          for (Index at = n + filled; at < length * filled; at += filled)
            list[at] = offset += stride;
        }
        filled *= length;
      }
    }
  }
  return groups;
}

template <typename T, bool kComplex>
class Contract {
 public:
  Contract(const Contraction& plan, const T* a, const T* b, T* c)
      : plan_(plan),
        a_(a),
        b_(b),
        c_(c),
        width_(plan.columns.size * kParts),
        contiguous_(IsEven(plan.columns.b, plan.columns.size, kParts)) {
    const bool large = plan.depth.size * width_ * Index{sizeof(T)} >= kCacheBytes;
    const Index all_rows = plan.batch.size * plan.rows.Mean(plan.batch.size);
    const bool outgrows_cache =
        all_rows * plan.depth.size * kParts * Index{sizeof(T)} >= 4 * kCacheBytes;
    if (outgrows_cache && plan.depth.starts == nullptr &&
        IsEven(plan.depth.a, plan.depth.size, kParts)) {
      fetched_ = plan.depth.size * kParts;
    }
    packs_ = !contiguous_ || (large && plan.rows.size >= kRowsWorthPacking);
    if (!packs_) return;
    packed_depth_.resize(plan.depth.size);
    for (Index k = 0; k < plan.depth.size; ++k) packed_depth_[k] = k * PanelWidth();
    transposed_ = kComplex && !contiguous_ && plan.depth.starts == nullptr &&
                  IsEven(plan.depth.b, plan.depth.size, kParts) &&
                  IsEven(plan.columns.b, plan.columns.size, plan.columns.b[1]);
  }

  // An item is one panel of columns of one matrix.
  [[nodiscard]] Index Items() const { return plan_.batch.size * Panels(); }
  [[nodiscard]] Index Scratch() const { return packs_ ? plan_.depth.size * PanelWidth() : 0; }
  [[nodiscard]] Index Cost() const {
    const Index count = plan_.batch.size;
    return count * plan_.rows.Mean(count) * plan_.depth.Mean(count) * Padded<T>(width_) * kParts;
  }

  void operator()(Index begin, Index end, T* scratch) const {
    const Index panels = Panels();
    const bool is_ragged = plan_.rows.starts != nullptr || plan_.depth.starts != nullptr;
    if (panels == 1 && plan_.rows.size <= kTileRows && !(packs_ || plan_.hermitian || is_ragged)) {
      return OneTileEach(begin, end);
    }
    for (Index matrix = begin / panels; matrix * panels < end; ++matrix) {
      const Index first = std::max<Index>(begin - matrix * panels, 0);
      const Index last = std::min(end - matrix * panels, panels);
      for (Index panel = first; panel < last; ++panel)
        Panel(matrix, panel * kTileWidth<T>, scratch);
    }
  }

 private:
  static constexpr Index kParts = kComplex ? 2 : 1;
  // A compact copy of a panel pays once b outgrows the cache, and enough rows use it.
  static constexpr Index kCacheBytes = 262'144;
  static constexpr Index kRowsWorthPacking = 24;

  static bool IsEven(const Index* offsets, Index size, Index step) {
    for (Index n = 0; n < size; ++n) {
      if (offsets[n] != n * step) return false;
    }
    return true;
  }

  [[nodiscard]] Index Panels() const { return DivideUp(width_, kTileWidth<T>); }
  [[nodiscard]] Index PanelWidth() const { return std::min(Padded<T>(width_), kTileWidth<T>); }

  // For such small matrices, setting up a panel would take longer than their product.
  void OneTileEach(Index begin, Index end) const {
    if (kComplex && plan_.depth.size == 1 && plan_.rows.size == 1) return ScaleEach(begin, end);
    Tile<T> tile = TileOf(0, plan_.rows, plan_.depth, 0);
    for (Index matrix = begin; matrix < end; ++matrix) {
      tile.a = a_ + plan_.batch.a[matrix];
      tile.b = b_ + plan_.batch.b[matrix];
      tile.c = c_ + plan_.batch.c[matrix];
      Multiply<T, kComplex>(tile, plan_.rows.size);
    }
  }

  // A complex number times a row.
  void ScaleEach(Index begin, Index end) const {
    const T a_sign = plan_.conjugate_a ? -1 : 1;
    const Vector<T> b_signs = Pairs<T>(1, plan_.conjugate_b ? -1 : 1);
    const Index width = width_;
    for (Index matrix = begin; matrix < end; ++matrix) {
      const T* a = a_ + plan_.batch.a[matrix] + *plan_.rows.a + *plan_.depth.a;
      const T* b = b_ + plan_.batch.b[matrix] + *plan_.depth.b;
      T* c = c_ + plan_.batch.c[matrix] + *plan_.rows.c;
      for (Index at = 0; at < width; at += kLanes<T>) {
        const Vector<T> row = LoadUpTo(b + at, width - at) * b_signs;
        StoreUpTo(c + at, a[0] * row + a_sign * a[1] * TimesI<T>(row), width - at);
      }
    }
  }

  [[nodiscard]] Tile<T> TileOf(Index matrix, const Offsets& rows, const Offsets& depth,
                               Index first) const {
    return {a_ + plan_.batch.a[matrix],
            rows.a,
            depth.a,
            b_ + plan_.batch.b[matrix] + first,
            depth.b,
            c_ + plan_.batch.c[matrix] + first,
            rows.c,
            depth.size,
            std::min(width_ - first, kTileWidth<T>),
            static_cast<T>(plan_.conjugate_a ? -1 : 1),
            static_cast<T>(plan_.conjugate_b ? -1 : 1),
            false};
  }

  void Panel(Index matrix, Index first, T* scratch) const {
    const Index width = std::min(width_ - first, kTileWidth<T>);
    const Offsets own_rows = plan_.rows.Of(matrix);
    const Offsets depth = plan_.depth.Of(matrix);
    const bool mirrors = plan_.hermitian && width_ > kTileWidth<T>;  // Else it would cost more.
    const Index rows = mirrors ? (first + width) / kParts : own_rows.size;
    Tile<T> tile = TileOf(matrix, own_rows, depth, first);
    if (packs_) {
      Pack(b_ + plan_.batch.b[matrix], depth, first, width, scratch);
      tile.b = scratch;
      tile.b_depth = packed_depth_.data();
    }
    for (Index row = 0; row < rows; row += kTileRows) {
      // Each vector that lies wholly under the diagonal is left out.
      while (mirrors && row * kParts >= first + width - tile.width + kLanes<T>) {
        tile.b += kLanes<T>;
        tile.c += kLanes<T>;
        tile.width -= kLanes<T>;
      }
      const Index fetched_rows = fetched_ > 0 ? std::min(rows - row, Index{2} * kTileRows) : 0;
      for (Index next = kTileRows; next < fetched_rows; ++next) {
        Prefetch(tile.a + tile.a_rows[next], fetched_);
      }
      Multiply<T, kComplex>(tile, rows - row);
      tile.a_rows += kTileRows;
      tile.c_rows += kTileRows;
    }
    if (mirrors) Mirror(c_ + plan_.batch.c[matrix], first / kParts, rows);
  }

  void Pack(const T* b, const Offsets& depth, Index first, Index width, T* to) const {
    const Index* columns = &plan_.columns.b[first / kParts];
    const Index step = PanelWidth();
    if (transposed_) {
      return Transpose<T>({b + *columns, plan_.columns.b[1]}, {to, step}, width / 2, depth.size, 1);
    }
    for (Index row = 0; row < depth.size; ++row) {
      const Index k = depth.b[row];
      if (contiguous_) {
        for (Index n = 0; n < width; n += kLanes<T>) {
          Store(to + n, LoadUpTo(b + k + first + n, width - n));
        }
      } else {
#pragma GCC unroll 4
        for (Index n = 0; n < width / kParts; ++n) {
          std::memcpy(to + n * kParts, b + k + columns[n], sizeof(T) * kParts);
        }
      }
      to += step;
    }
  }

  void Mirror(T* c, Index first, Index end) const {
    const Index width = width_;
    for (Index row = first; row < end; ++row) {
      // What lies left of the block on the diagonal is transposed in whole blocks.
      const Index whole = kComplex ? row / kBlock<T> * kBlock<T> : 0;
      T* to = c + row * width;
      const T* from = c + row * kParts;
      if (row == whole)
        Transpose<T>({from, width}, {to, width}, row, std::min(kBlock<T>, end - row), -1);
      for (Index column = whole; column < row; ++column) {
        if constexpr (kComplex) {
          CopyConjugate(from + column * width, to + column * kParts);
        } else {
          to[column] = from[column * width];
        }
      }
    }
  }

  const Contraction& plan_;
  const T* a_;
  const T* b_;
  T* c_;
  Index width_;
  bool contiguous_;    // along the columns of b
  Index fetched_ = 0;  // the length of a row of a, if the next rows are to be prefetched
  bool packs_;
  bool transposed_ = false;  // b is contiguous along the depth
  std::vector<Index> packed_depth_;
};

}  // namespace deepfp
