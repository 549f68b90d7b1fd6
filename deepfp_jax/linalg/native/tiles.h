// The inner loop of every product: a few rows by a few vectors, summed in registers.
#pragma once

#include <algorithm>
#include <array>

#include "vectors.h"

namespace deepfp {

constexpr int kTileVectors = 3;
// A complex row needs two sums per vector, and only AVX-512 has 32 registers.
constexpr int kTileRows = kVectorBytes == 64 ? 4 : 2;

// Many processors run a 64-byte vector as two halves. Clang's code for mixed widths is slower.
#if defined(__clang__)
constexpr bool kEndsOnHalfVectors = false;
#else
constexpr bool kEndsOnHalfVectors = kVectorBytes == 64;
#endif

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

// The sums of one row: its whole vectors, and a last one that may be half as wide.
template <typename T, int kVectors, typename Last>
struct Sums {
  std::array<Vector<T>, kVectors - 1> whole{};
  Last last{};

  void Add(T factor, const Sums& b) {
    const Vector<T> spread = factor - Vector<T>{};
#pragma GCC unroll 4
    for (int v = 0; v + 1 < kVectors; ++v) whole[v] += spread * b.whole[v];
    last += Resized<Last>(spread) * b.last;
  }

  Vector<T> operator[](int v) const {
    if constexpr (kVectors > 1) {
      if (v + 1 < kVectors) return whole[v];
    }
    return Resized<Vector<T>>(last);
  }
};

template <typename T, bool kComplex, int kRows, int kVectors, typename Last>
void MultiplyFixed(const Tile<T>& tile) {
  Sums<T, kVectors, Last> by_real[kRows];
  Sums<T, kVectors, Last> by_imag[kRows];
  const T* rows[kRows];
  for (int row = 0; row < kRows; ++row) rows[row] = tile.a + tile.a_rows[row];
  const Index last_count = tile.width - (kVectors - 1) * kLanes<T>;
  for (Index k = 0; k < tile.depth; ++k) {
    const T* b_row = tile.b + tile.b_depth[k];
    const Index column = tile.a_depth[k];
    Sums<T, kVectors, Last> b;
#pragma GCC unroll 4
    for (int v = 0; v + 1 < kVectors; ++v) b.whole[v] = Load(b_row + v * kLanes<T>);
    b.last = Resized<Last>(LoadUpTo(b_row + (kVectors - 1) * kLanes<T>, last_count));
#pragma GCC unroll 4
    for (int row = 0; row < kRows; ++row) {
      by_real[row].Add(rows[row][column], b);
      if constexpr (kComplex) by_imag[row].Add(rows[row][column + 1], b);
    }
  }
  const Vector<T> real_signs = Pairs<T>(1, tile.b_sign);
  const Vector<T> imag_signs = Pairs<T>(-tile.a_sign * tile.b_sign, tile.a_sign);
  const Index width = tile.width;
  const bool subtracts = tile.subtracts;
#pragma GCC unroll 4
  for (int row = 0; row < kRows; ++row) {
    T* c_row = tile.c + tile.c_rows[row];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      T* c = c_row + v * kLanes<T>;
      const Index count = v + 1 < kVectors ? kLanes<T> : width - v * kLanes<T>;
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
  if constexpr (kEndsOnHalfVectors) {
    if (tile.width <= kVectors * kLanes<T> - kLanes<T> / 2) {
      return MultiplyFixed<T, kComplex, kRows, kVectors, HalfVector<T>>(tile);
    }
  }
  MultiplyFixed<T, kComplex, kRows, kVectors, Vector<T>>(tile);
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
