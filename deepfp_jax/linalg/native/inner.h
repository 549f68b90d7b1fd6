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
      const auto sums =
          EvenLanes(products + Swapped<T>(products), std::make_index_sequence<kPairs>());
      std::memcpy(out + begin, &sums, sizeof sums);
    }
    for (Index item = begin; item < end; ++item) {
      out[item] = Sum<T>(Products(a + item * length, b + item * length, length));
    }
  }

  template <std::size_t... kPair>
  static HalfVector<T> EvenLanes(Vector<T> vector, std::index_sequence<kPair...> /*pairs*/) {
    return HalfVector<T>{vector[2 * kPair]...};
  }

  // Long runs are summed in halves, which keeps the rounding error logarithmic in their length.
  static Vector<T> Products(const T* x, const T* y, Index n) {  // NOLINT(misc-no-recursion)
    if (n > 32 * kLanes<T>) {
      const Index half = Padded<T>(n / 2);
      return Products(x, y, half) + Products(x + half, y + half, n - half);
    }
    Vector<T> sum{};
    for (Index at = 0; at < n; at += kLanes<T>) {
      sum += LoadUpTo(x + at, n - at) * LoadUpTo(y + at, n - at);
    }
    return sum;
  }
};

}  // namespace deepfp
