// The inner loop of every product: a few rows by a few vectors, summed in registers.
#pragma once

#include <algorithm>

#include "vectors.h"

namespace deepfp {

constexpr int kTileVectors = 3;
// A complex row needs two sums per vector, and only AVX-512 has 32 registers.
constexpr int kTileRows = kVectorBytes == 64 ? 4 : 2;

template <typename T>
constexpr Index kTileWidth = kTileVectors * kLanes<T>;

// c[i, :] = sum over k of a[i, k] b[k, :]. Offsets and widths count real numbers.
template <typename T>
struct Tile {
  const T* a;
  const Index* a_rows;
  const Index* a_depth;
  const T* b;
  const Index* b_depth;
  T* c;
  const Index* c_rows;
  Index depth;
  Index width;
  T a_sign;  // -1 conjugates
  T b_sign;
  bool subtracts;  // from c, in place of setting it
};

// Lanes for `Picked`: the first half with each lane twice, one part of each complex number twice,
// and one pair of every four lanes.
struct Twice {
  static constexpr std::size_t Of(std::size_t lane) { return lane / 2; }
};

template <std::size_t kPart>
struct Part {
  static constexpr std::size_t Of(std::size_t lane) { return lane / 2 * 2 + kPart; }
};

template <std::size_t kPair>
struct PairOfFour {
  static constexpr std::size_t Of(std::size_t lane) { return lane / 2 * 4 + kPair * 2 + lane % 2; }
};

// A complex a = x + iy is spread as pairs (x, y), and meets the real and the imaginary parts of b
// in two vectors. Where b ends on half a vector, both parts share one.
template <typename T, bool kComplex, int kRows, int kVectors, bool kEndsOnHalf>
void MultiplyFixed(const Tile<T>& tile) {
  constexpr int kLast = kVectors - 1;
  Vector<T> by_real[kRows][kVectors] = {};
  Vector<T> by_imag[kRows][kVectors] = {};
  const T* rows[kRows];
  for (int row = 0; row < kRows; ++row) rows[row] = tile.a + tile.a_rows[row];
  const Index last_count = tile.width - kLast * kLanes<T>;
  for (Index k = 0; k < tile.depth; ++k) {
    const T* b_row = tile.b + tile.b_depth[k];
    const Index column = tile.a_depth[k];
    Vector<T> a[kRows];
#pragma GCC unroll 4
    for (int row = 0; row < kRows; ++row) {
      a[row] = kComplex ? SpreadPair(rows[row] + column) : rows[row][column] - Vector<T>{};
    }
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      const T* from = b_row + v * kLanes<T>;
      const Vector<T> b = v < kLast ? Load(from) : LoadUpTo(from, last_count);
      const bool is_half = kEndsOnHalf && v == kLast;
      const Vector<T> real = !kComplex ? b : is_half ? Picked<Twice>(b) : Picked<Part<0>>(b);
      const Vector<T> imag = Picked<Part<1>>(b);
#pragma GCC unroll 4
      for (int row = 0; row < kRows; ++row) {
        by_real[row][v] += a[row] * real;
        if (kComplex && !is_half) by_imag[row][v] += a[row] * imag;
      }
    }
  }
  const Vector<T> real_signs = Pairs<T>(1, tile.a_sign);
  const Vector<T> imag_signs = Pairs<T>(-tile.a_sign * tile.b_sign, tile.b_sign);
  const bool subtracts = tile.subtracts;
#pragma GCC unroll 4
  for (int row = 0; row < kRows; ++row) {
    T* c_row = tile.c + tile.c_rows[row];
    if constexpr (kEndsOnHalf) {
      by_imag[row][kLast] = Picked<PairOfFour<1>>(by_real[row][kLast]);
      by_real[row][kLast] = Picked<PairOfFour<0>>(by_real[row][kLast]);
    }
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      T* c = c_row + v * kLanes<T>;
      const Index count = v < kLast ? kLanes<T> : last_count;
      Vector<T> sum = by_real[row][v];
      if constexpr (kComplex) sum = sum * real_signs + Swapped<T>(by_imag[row][v]) * imag_signs;
      StoreUpTo(c, subtracts ? LoadUpTo(c, count) - sum : sum, count);
    }
  }
}

// For up to kTileRows rows, and a width of up to kTileWidth.
template <typename T, bool kComplex, int kRows = kTileRows, int kVectors = kTileVectors>
inline void Multiply(const Tile<T>& tile, Index rows) {
  if constexpr (kRows > 1) {
    if (rows < kRows) return Multiply<T, kComplex, kRows - 1, kVectors>(tile, rows);
  }
  if constexpr (kVectors > 1) {
    if (tile.width <= (kVectors - 1) * kLanes<T>) {
      return Multiply<T, kComplex, kRows, kVectors - 1>(tile, rows);
    }
  }
  if constexpr (kComplex && kLanes<T> > 2) {
    if (tile.width <= kVectors * kLanes<T> - kLanes<T> / 2) {
      return MultiplyFixed<T, kComplex, kRows, kVectors, true>(tile);
    }
  }
  MultiplyFixed<T, kComplex, kRows, kVectors, false>(tile);
}

// For up to kTileRows complex rows of any width.
template <typename T>
inline void MultiplyWide(Tile<T> tile, Index rows) {
  for (Index left = tile.width; left > 0; left -= kTileWidth<T>) {
    tile.width = std::min(left, kTileWidth<T>);
    Multiply<T, true>(tile, rows);
    tile.b += tile.width;
    tile.c += tile.width;
  }
}

}  // namespace deepfp
