// Transposes complex matrices, in square blocks of one vector's width.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "vectors.h"

namespace deepfp {

template <typename T>
constexpr Index kBlock = kLanes<T> / 2;  // complex numbers per vector

// The complex numbers of the lower or upper halves of x and y, in turn.
template <typename T, std::size_t kHalf, std::size_t... kLane>
inline Vector<T> Zipped(Vector<T> x, Vector<T> y, std::index_sequence<kLane...> /*lanes*/) {
  constexpr std::size_t kFirst = kHalf * kLanes<T> / 2;
  return Vector<T>{(kLane / 2 % 2 == 0 ? x : y)[kFirst + kLane / 4 * 2 + kLane % 2]...};
}

// Zipping the two halves of the rows, log2(kBlock) times, transposes them.
template <typename T, Index kLeft = kBlock<T>>
inline void TransposeBlock(std::array<Vector<T>, kBlock<T>>& rows) {
  if constexpr (kLeft > 1) {
    const auto lanes = std::make_index_sequence<kLanes<T>>();
    const auto old = rows;
#pragma GCC unroll 4
    for (Index row = 0; row < kBlock<T> / 2; ++row) {
      rows[2 * row] = Zipped<T, 0>(old[row], old[row + kBlock<T> / 2], lanes);
      rows[2 * row + 1] = Zipped<T, 1>(old[row], old[row + kBlock<T> / 2], lanes);
    }
    TransposeBlock<T, kLeft / 2>(rows);
  }
}

template <typename T>
struct Strided {
  T* first;
  Index step;  // from row to row, in real numbers
};

// to = from^T for `rows` by `columns` complex numbers, with the imaginary parts times `sign`.
template <typename T>
inline void Transpose(Strided<const T> from, Strided<T> to, Index rows, Index columns, T sign) {
  const Vector<T> signs = Pairs<T>(1, sign);
  for (Index top = 0; top < rows; top += kBlock<T>) {
    for (Index left = 0; left < columns; left += kBlock<T>) {
      std::array<Vector<T>, kBlock<T>> block{};
#pragma GCC unroll 8
      for (Index row = 0; row < kBlock<T>; ++row) {
        if (top + row >= rows) break;
        block[row] =
            LoadUpTo(from.first + (top + row) * from.step + 2 * left, 2 * (columns - left));
      }
      TransposeBlock<T>(block);
#pragma GCC unroll 8
      for (Index row = 0; row < kBlock<T>; ++row) {
        if (left + row >= columns) break;
        StoreUpTo(to.first + (left + row) * to.step + 2 * top, block[row] * signs,
                  2 * (rows - top));
      }
    }
  }
}

}  // namespace deepfp
