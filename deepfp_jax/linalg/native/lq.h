// x = lower basis, for a complex x with no more rows than columns. The basis has orthonormal rows.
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
        width_(Padded<T>(2 * rows_)),
        work_(columns_ * width_),
        normals_(rows_ * columns_) {}

  // A matrix whose squares overflow gets NaN in `lower`, and a finite basis.
  void operator()(const T* x, T* lower, T* basis) {
    T* work = work_.data();
    std::fill(work_.begin(), work_.end(), 0);
    Transpose<T>({x, 2 * columns_}, {work, width_}, rows_, columns_, 1);
    bool is_finite = true;
    for (Index row = 0; row < rows_; ++row) {
      is_finite &= FindNormal(row);
      Reflect(row);
    }
    Transpose<T>({work, width_}, {lower, 2 * rows_}, rows_, rows_, 1);
    for (Index row = 0; row < rows_; ++row) {
      for (Index at = 2 * row + 2; at < 2 * rows_; ++at) lower[2 * row * rows_ + at] = 0;
    }
    if (!is_finite) {
      std::fill_n(lower, 2 * rows_ * rows_, std::numeric_limits<T>::quiet_NaN());
      std::fill(normals_.begin(), normals_.end(), Pair{});
    }
    std::fill(work_.begin(), work_.end(), 0);
    for (Index row = rows_ - 1; row >= 0; --row) {
      work[row * (width_ + 2)] = 1;
      Reflect(row);
    }
    Transpose<T>({work, width_}, {basis, 2 * columns_}, columns_, rows_, 1);
  }

 private:
  using Pair = typename VectorOf<T, 2 * sizeof(T)>::Type;

  // The u of length sqrt(2) for which I - u^H u clears this row to the right of the diagonal.
  bool FindNormal(Index row) {
    Pair* normal = &normals_[row * columns_];
    const auto entry = [&](Index at) {
      return Pair{work_[at * width_ + 2 * row], work_[at * width_ + 2 * row + 1]};
    };
    Pair sums[2] = {};
    for (Index at = row; at < columns_; ++at) sums[at % 2] += entry(at) * entry(at);
    const T energy = sums[0][0] + sums[0][1] + sums[1][0] + sums[1][1];
    const Pair first = entry(row);
    const T head_energy = first[0] * first[0] + first[1] * first[1];
    const T length = std::sqrt(energy);
    const T head = head_energy > kLeast ? std::sqrt(head_energy) : 0;
    const T scale = energy > kLeast / kEpsilon ? 1 / std::sqrt(energy + length * head) : 0;
    for (Index at = row + 1; at < columns_; ++at) normal[at] = entry(at) * scale;
    normal[row] = scale * (head > 0 ? first * (1 + length / head) : Pair{length, 0});
    return energy < std::numeric_limits<T>::max() / 4;
  }

  void Reflect(Index row) {
    const Pair* normal = &normals_[row * columns_];
    for (Index left = 2 * row / kLanes<T> * kLanes<T>; left < width_; left += kLanes<T>) {
      T* work = work_.data() + left;
      Vector<T> by_real{};
      Vector<T> by_imag{};
      for (Index at = row; at < columns_; ++at) {
        by_real += normal[at][0] * Load(work + at * width_);
        by_imag += normal[at][1] * Load(work + at * width_);
      }
      const Vector<T> along = by_real - TimesI<T>(by_imag);
      const Vector<T> across = TimesI<T>(along);
      for (Index at = row; at < columns_; ++at) {
        Store(work + at * width_,
              Load(work + at * width_) - normal[at][0] * along - normal[at][1] * across);
      }
    }
  }

  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T kLeast = std::numeric_limits<T>::min() / kEpsilon;

  Index rows_, columns_, width_;
  std::vector<T> work_;
  std::vector<Pair> normals_;
};

}  // namespace deepfp
