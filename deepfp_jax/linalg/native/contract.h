// A product of two arrays over any of their axes, read in place.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "tiles.h"
#include "vectors.h"

namespace deepfp {

// Some axes as one. Entry n of each list is the offset of their n-th combination in that array.
struct Offsets {
  const Index *a, *b, *c;
  Index size;
};

// c[batch, row, column] = sum over depth of a[batch, row, depth] b[batch, depth, column].
// The columns are the last axes of c.
struct Contraction {
  Offsets batch, rows, depth, columns;
  bool conjugate_a, conjugate_b;
  bool hermitian;  // c is, so the part under its diagonal is copied and not computed
};

// Lists the offsets of four groups, from five numbers for each axis from the fastest: its group,
// its length, and its strides in a, b and c.
inline std::array<Offsets, 4> ListOffsets(const Index* axes, const Index* end,
                                          std::vector<Index>& storage) {
  Index sizes[4] = {1, 1, 1, 1};
  for (const Index* axis = axes; axis != end; axis += 5) sizes[axis[0]] *= axis[1];
  storage.resize(3 * (sizes[0] + sizes[1] + sizes[2] + sizes[3]));
  std::array<Offsets, 4> groups{};
  Index* list = storage.data();
  for (int group = 0; group < 4; ++group) {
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
        packed_depth_(plan.depth.size) {
    for (Index k = 0; k < plan.depth.size; ++k) packed_depth_[k] = k * PanelWidth();
    for (Index n = 0; n < plan.columns.size; ++n) contiguous_ &= plan.columns.b[n] == n * kParts;
  }

  // An item is one panel of columns of one matrix.
  [[nodiscard]] Index Items() const { return plan_.batch.size * Panels(); }
  [[nodiscard]] Index Scratch() const { return plan_.depth.size * PanelWidth(); }
  [[nodiscard]] Index Cost() const {
    return plan_.batch.size * plan_.rows.size * plan_.depth.size * Padded<T>(width_) * kParts;
  }

  void operator()(Index begin, Index end, T* scratch) const {
    const Index panels = Panels();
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
  static constexpr Index kBytesWorthPacking = 262'144;
  static constexpr Index kRowsWorthPacking = 24;

  [[nodiscard]] Index Panels() const { return DivideUp(width_, kTileWidth<T>); }
  [[nodiscard]] Index PanelWidth() const { return std::min(Padded<T>(width_), kTileWidth<T>); }

  void Panel(Index matrix, Index first, T* scratch) const {
    const Index width = std::min(width_ - first, kTileWidth<T>);
    const Index rows = plan_.hermitian ? (first + width) / kParts : plan_.rows.size;
    const T* b = b_ + plan_.batch.b[matrix];
    T* c = c_ + plan_.batch.c[matrix];
    const bool large = plan_.depth.size * width_ * Index{sizeof(T)} >= kBytesWorthPacking;
    const bool packs =
        !contiguous_ || width % kLanes<T> != 0 || (large && rows >= kRowsWorthPacking);
    if (packs) Pack(b, first, width, scratch);
    Tile<T> tile{a_ + plan_.batch.a[matrix],
                 plan_.rows.a,
                 plan_.depth.a,
                 packs ? scratch : b + first,
                 packs ? packed_depth_.data() : plan_.depth.b,
                 c + first,
                 plan_.rows.c,
                 plan_.depth.size,
                 width,
                 static_cast<T>(plan_.conjugate_a ? -1 : 1),
                 static_cast<T>(plan_.conjugate_b ? -1 : 1),
                 false};
    for (Index row = 0; row < rows; row += kTileRows) {
      // Each vector that lies wholly under the diagonal is left out.
      while (plan_.hermitian && row * kParts >= first + width - tile.width + kLanes<T>) {
        tile.b += kLanes<T>;
        tile.c += kLanes<T>;
        tile.width -= kLanes<T>;
      }
      Multiply<T, kComplex>(tile, rows - row);
      tile.a_rows += kTileRows;
      tile.c_rows += kTileRows;
    }
    if (plan_.hermitian) Mirror(c, first / kParts, rows);
  }

  void Pack(const T* b, Index first, Index width, T* to) const {
    const Index* columns = &plan_.columns.b[first / kParts];
    const Index step = PanelWidth();
    for (Index depth = 0; depth < plan_.depth.size; ++depth) {
      const Index k = plan_.depth.b[depth];
      if (contiguous_) {
        for (Index n = 0; n < width; n += kLanes<T>) {
          Store(to + n, LoadUpTo(b + k + first + n, width - n));
        }
      } else {
        Store(to + Padded<T>(width) - kLanes<T>, Vector<T>{});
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
      T* to = c + row * width;
      const T* from = c + row * kParts;
#pragma GCC unroll 4
      for (Index column = 0; column < row; ++column) {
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
  std::vector<Index> packed_depth_;
  bool contiguous_ = true;
};

}  // namespace deepfp
