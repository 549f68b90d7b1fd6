// The sum of a[n] b[n] over each run of real numbers. Of complex ones, that is Re <a, b>.
#pragma once

#include "vectors.h"

namespace deepfp {

template <typename T>
struct Inner {
  Index count, length;
  const T* a;
  const T* b;
  T* out;

  [[nodiscard]] Index Items() const { return count; }
  [[nodiscard]] Index Scratch() const { return 0; }
  [[nodiscard]] Index Cost() const { return count * length; }

  void operator()(Index begin, Index end, T* /*scratch*/) const {
    constexpr Index kPairs = kLanes<T> / 2;
    for (; length == 2 && begin + kPairs <= end; begin += kPairs) {
      const Vector<T> products = Load(a + 2 * begin) * Load(b + 2 * begin);
      StoreUpTo(out + begin, Picked<Even>(products + Swapped<T>(products)), kPairs);
    }
    for (Index item = begin; item < end; ++item) {
      const T* x = a + item * length;
      const T* y = b + item * length;
      out[item] = Sum<T>(length <= kLongest ? Products(x, y, length) : InHalves(x, y, length));
    }
  }

  struct Even {
    static constexpr std::size_t Of(std::size_t lane) { return 2 * lane; }
  };

  static Vector<T> Products(const T* x, const T* y, Index n) {
    Vector<T> sums[2] = {};
    Index at = 0;
    for (; at + 2 * kLanes<T> <= n; at += 2 * kLanes<T>) {
      sums[0] += Load(x + at) * Load(y + at);
      sums[1] += Load(x + at + kLanes<T>) * Load(y + at + kLanes<T>);
    }
    for (; at < n; at += kLanes<T>) sums[0] += LoadUpTo(x + at, n - at) * LoadUpTo(y + at, n - at);
    return sums[0] + sums[1];
  }

  // Long runs are summed in halves, which keeps the rounding error logarithmic in their length.
  static Vector<T> InHalves(const T* x, const T* y, Index n) {  // NOLINT(misc-no-recursion)
    if (n <= kLongest) return Products(x, y, n);
    const Index half = Padded<T>(n / 2);
    return InHalves(x, y, half) + InHalves(x + half, y + half, n - half);
  }

  static constexpr Index kLongest = 64 * kLanes<T>;
};

}  // namespace deepfp
