// Elementary functions of whole vectors, to within a few roundings. NaN stays NaN.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

#include "vectors.h"

namespace deepfp {

template <typename T>
struct Elementary {
  using V = Vector<T>;

  static V Spread(T value) { return value - V{}; }
  static V Min(V x, T most) { return most < x ? Spread(most) : x; }
  static V Max(V x, T least) { return least > x ? Spread(least) : x; }
  static V Clip(V x, T least, T most) { return Min(Max(x, least), most); }
  static V Abs(V x) { return x < 0 ? -x : x; }

  static V Sqrt(V x) {
#if defined(__AVX512F__)
    if constexpr (kIsSingle) return _mm512_maskz_sqrt_ps(0xFFFF, x);
    if constexpr (!kIsSingle) return _mm512_maskz_sqrt_pd(0xFF, x);
#elif defined(__AVX2__)
    if constexpr (kIsSingle) return _mm256_sqrt_ps(x);
    if constexpr (!kIsSingle) return _mm256_sqrt_pd(x);
#else
    for (int lane = 0; lane < kLanes<T>; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
#endif
  }

  // For x > 0. With x = 2^n m and m near 1, log m = 2 artanh((m - 1) / (m + 1)).
  static V Log(V x) {
    const Bits root_half = BitsOf(Spread(T(0.7071067811865476)));
    const Bits moved = BitsOf(x) + (BitsOf(Spread(1)) - root_half);
    const V m = FromBits((moved & ((Word{1} << kFraction) - 1)) + root_half);
    const V n = FromBits((moved >> kFraction) | BitsOf(Spread(kWhole))) - (kWhole + kBias);
    const V s = (m - 1) / (m + 1);
    V series{};
#pragma GCC unroll 16
    for (int odd = kIsSingle ? 9 : 21; odd > 0; odd -= 2) series = series * (s * s) + T(2) / odd;
    return n * kLog2 + s * series + x * 0;
  }

  // exp(x) - 1. Past 80 in either direction it levels off.
  static V Expm1(V x) {
    const auto [power, rest] = Split(x);
    return power * rest + (power - 1);
  }

  static V Exp(V x) {
    const auto [power, rest] = Split(x);
    return power * rest + power;
  }

  static V Tanh(V x) {
    const V grown = Expm1(2 * x);
    return grown / (grown + 2);
  }

 private:
  static constexpr bool kIsSingle = sizeof(T) == 4;
  using Word = std::conditional_t<kIsSingle, std::uint32_t, std::uint64_t>;
  using Bits = Vector<Word>;
  static constexpr Word kFraction = std::numeric_limits<T>::digits - 1;
  static constexpr Word kBias = std::numeric_limits<T>::max_exponent - 1;
  static constexpr T kWhole = Word{1} << kFraction;  // From here on, the last bit counts ones.
  static constexpr T kLog2 = 0.6931471805599453;

  static Bits BitsOf(V x) { return reinterpret_cast<Bits>(x); }
  static V FromBits(Bits bits) { return reinterpret_cast<V>(bits); }

  struct Parts {
    V power, rest;  // exp(x) = power (1 + rest), with a power of two
  };

  static Parts Split(V x) {
    x = Clip(x, -80, 80);
    const V rounded = x * (1 / kLog2) + T(1.5) * kWhole;
    const V n = rounded - T(1.5) * kWhole;
    const V r = x - n * T(0.693359375) + n * T(2.121944400546905827679e-4);  // log 2 in two parts
    constexpr int kOrder = kIsSingle ? 7 : 13;
    T factor = 1;
#pragma GCC unroll 16
    for (int order = 2; order <= kOrder; ++order) factor /= static_cast<T>(order);
    V series{};
#pragma GCC unroll 16
    for (int order = kOrder; order > 0; --order) {
      series = (series + factor) * r;
      factor *= static_cast<T>(order);
    }
    return {FromBits((BitsOf(rounded) + kBias) << kFraction), series};
  }
};

}  // namespace deepfp
