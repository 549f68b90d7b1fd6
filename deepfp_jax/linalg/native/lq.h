// x = lower conj(basis), for a complex x with no more rows than columns. The basis is orthonormal.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "transpose.h"
#include "vectors.h"

namespace deepfp {

// Householder steps on x^T. The rows of x then lie along the vectors, so no sum crosses lanes.
template <typename T>
class Lq {
 public:
  struct Sizes {
    Index rows, columns;
  };

  explicit Lq(Sizes sizes)
      : rows_(sizes.rows),
        columns_(sizes.columns),
        panels_(DivideUp(rows_, kBlock<T>)),
        work_(panels_ * columns_),
        normals_(rows_ * columns_) {}

  // A matrix whose squares overflow gets NaN in `lower`, and a finite basis.
  void operator()(const T* x, T* lower, T* basis) {
    std::fill(work_.begin(), work_.end(), Vector<T>{});
    EachPanel([&](Index top, Index rows, T* panel) {
      Transpose<T>({x + 2 * top * columns_, 2 * columns_}, {panel, kLanes<T>}, rows, columns_, 1);
    });
    bool is_finite = true;
    for (Index row = 0; row < rows_; ++row) {
      is_finite &= FindNormal(row);
      Reflect(row);
    }
    EachPanel([&](Index top, Index rows, T* panel) {
      Transpose<T>({panel, kLanes<T>}, {lower + 2 * top * rows_, 2 * rows_}, rows_, rows, 1);
    });
    for (Index row = 0; row < rows_; ++row) {
      std::fill(lower + 2 * (row * rows_ + row + 1), lower + 2 * (row + 1) * rows_, 0);
    }
    if (!is_finite) {
      std::fill_n(lower, 2 * rows_ * rows_, std::numeric_limits<T>::quiet_NaN());
      std::fill(normals_.begin(), normals_.end(), Pair{});
    }
    std::fill(work_.begin(), work_.end(), Vector<T>{});
    for (Index row = 0; row < rows_; ++row) Panel(row / kBlock<T>)[row][2 * (row % kBlock<T>)] = 1;
    for (Index row = rows_ - 1; row >= 0; --row) Reflect(row);
    EachPanel([&](Index top, Index rows, T* panel) {
      Transpose<T>({panel, kLanes<T>}, {basis + 2 * top * columns_, 2 * columns_}, columns_, rows,
                   -1);
    });
  }

 private:
  using Pair = typename VectorOf<T, 2 * sizeof(T)>::Type;

  // A vector's width of rows, column by column.
  Vector<T>* Panel(Index number) { return &work_[number * columns_]; }

  template <typename Run>
  void EachPanel(const Run& run) {
    for (Index top = 0; top < rows_; top += kBlock<T>) {
      run(top, std::min(kBlock<T>, rows_ - top), reinterpret_cast<T*>(Panel(top / kBlock<T>)));
    }
  }

  // The u of length sqrt(2) for which I - u^H u clears this row to the right of the diagonal.
  bool FindNormal(Index row) {
    T* normal = reinterpret_cast<T*>(&normals_[row * columns_ + row]);
    const T* entry = reinterpret_cast<T*>(Panel(row / kBlock<T>) + row) + 2 * (row % kBlock<T>);
    const Index count = columns_ - row;
    Pair sums[2] = {};
#pragma GCC unroll 2
    for (Index at = 0; at < count; ++at) {
      Pair value;
      std::memcpy(&value, entry + at * kLanes<T>, sizeof value);
      sums[0] += value * value;
      std::swap(sums[0], sums[1]);
    }
    const T energy = sums[0][0] + sums[0][1] + sums[1][0] + sums[1][1];
    const T head_energy = entry[0] * entry[0] + entry[1] * entry[1];
    const T length = std::sqrt(energy);
    const T head = head_energy > kLeast ? std::sqrt(head_energy) : 0;
    const T scale = energy > kLeast / kEpsilon ? 1 / std::sqrt(energy + length * head) : 0;
    for (Index at = 1; at < count; ++at) {
      Pair value;
      std::memcpy(&value, entry + at * kLanes<T>, sizeof value);
      value *= scale;
      std::memcpy(normal + 2 * at, &value, sizeof value);
    }
    normal[0] = scale * (head > 0 ? entry[0] * (1 + length / head) : length);
    normal[1] = scale * (head > 0 ? entry[1] * (1 + length / head) : 0);
    return energy < std::numeric_limits<T>::max() / 4;
  }

  void Reflect(Index row) {
    const T* normal = reinterpret_cast<const T*>(&normals_[row * columns_ + row]);
    const Index count = columns_ - row;
    for (Index panel = row / kBlock<T>; panel < panels_; ++panel) {
      Vector<T>* work = Panel(panel) + row;
      Vector<T> by_real[2] = {};  // Two sums need not wait for each other.
      Vector<T> by_imag[2] = {};
#pragma GCC unroll 2
      for (Index at = 0; at < count; ++at) {
        by_real[0] += normal[2 * at] * work[at];
        by_imag[0] += normal[2 * at + 1] * work[at];
        std::swap(by_real[0], by_real[1]);
        std::swap(by_imag[0], by_imag[1]);
      }
      const Vector<T> along = by_real[0] + by_real[1] - TimesI<T>(by_imag[0] + by_imag[1]);
      const Vector<T> across = TimesI<T>(along);
#pragma GCC unroll 2
      for (Index at = 0; at < count; ++at) {
        work[at] = work[at] - normal[2 * at] * along - normal[2 * at + 1] * across;
      }
    }
  }

  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T kLeast = std::numeric_limits<T>::min() / kEpsilon;

  Index rows_, columns_, panels_;
  std::vector<Vector<T>> work_;
  std::vector<Pair> normals_;
};

}  // namespace deepfp
