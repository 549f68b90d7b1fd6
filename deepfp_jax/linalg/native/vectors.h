// Vectors of the widest kind that this build may use. A complex number is two neighbouring lanes.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace deepfp {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <typename T, int kBytes = kVectorBytes>
struct VectorOf {
  // NOLINTNEXTLINE(modernize-use-using): GCC drops the attribute from a dependent alias.
  typedef T Type __attribute__((vector_size(kBytes)));
};

template <typename T>
using Vector = typename VectorOf<T>::Type;

template <typename T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

constexpr Index DivideUp(Index count, Index by) { return (count + by - 1) / by; }

// `count` numbers, rounded up to whole vectors.
template <typename T>
constexpr Index Padded(Index count) {
  return DivideUp(count, kLanes<T>) * kLanes<T>;
}

// An odd number of vectors, so that a column of such rows spreads over all the sets of the cache.
template <typename T>
constexpr Index OddlyPadded(Index count) {
  return (DivideUp(count, kLanes<T>) / 2 * 2 + 1) * kLanes<T>;
}

template <typename T>
inline Vector<T> Load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename T>
inline void Store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

// Asks for `count` numbers that are needed soon. The processor cannot foresee a list of offsets.
template <typename T>
inline void Prefetch(const T* from, Index count) {
  constexpr Index kPerLine = 64 / sizeof(T);
  for (Index at = 0; at < count; at += kPerLine) __builtin_prefetch(from + at);
}

#if defined(__AVX512F__)
inline __mmask16 FirstWords(Index bytes) { return (1U << static_cast<unsigned>(bytes / 4)) - 1; }
#elif defined(__AVX2__)
inline __m256i FirstWords(Index bytes) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(static_cast<int>(bytes)),
                            _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
}
#endif

// Reads at most `count` numbers. The other lanes are zero.
template <typename T>
inline Vector<T> LoadUpTo(const T* from, Index count) {
  if (count >= kLanes<T>) return Load(from);
#if defined(__AVX512F__)
  return reinterpret_cast<Vector<T>>(_mm512_maskz_loadu_ps(FirstWords(count * sizeof(T)), from));
#elif defined(__AVX2__)
  return reinterpret_cast<Vector<T>>(
      _mm256_maskload_ps(reinterpret_cast<const float*>(from), FirstWords(count * sizeof(T))));
#else
  Vector<T> vector{};
  for (int lane = 0; lane < kLanes<T>; ++lane) vector[lane] = lane < count ? from[lane] : 0;
  return vector;
#endif
}

template <typename T>
inline void StoreUpTo(T* to, Vector<T> vector, Index count) {
  if (count >= kLanes<T>) return Store(to, vector);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, FirstWords(count * sizeof(T)), reinterpret_cast<__m512>(vector));
#else
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    if (lane < count) to[lane] = vector[lane];
  }
#endif
}

template <typename Lanes, typename V, std::size_t... kLane>
inline V Picked(V vector, std::index_sequence<kLane...> /*lanes*/) {
  return V{vector[Lanes::Of(kLane) % sizeof...(kLane)]...};
}

// Each lane n gets the lane Lanes::Of(n).
template <typename Lanes, typename V>
inline V Picked(V vector) {
  return Picked<Lanes>(vector, std::make_index_sequence<sizeof vector / sizeof vector[0]>());
}

template <std::size_t kDistance>
struct Exchanged {
  static constexpr std::size_t Of(std::size_t lane) { return lane ^ kDistance; }
};

// Real and imaginary parts change places.
template <typename T>
inline Vector<T> Swapped(Vector<T> vector) {
  return Picked<Exchanged<1>>(vector);
}

// One complex number in every pair of lanes.
inline Vector<float> SpreadPair(const float* from) {
  std::int64_t pair = 0;
  std::memcpy(&pair, from, sizeof pair);
  return reinterpret_cast<Vector<float>>(pair + Vector<std::int64_t>{});
}

inline Vector<double> SpreadPair(const double* from) {
#if defined(__AVX512F__)
  return _mm512_castps_pd(_mm512_maskz_broadcast_f32x4(0xFFFF, _mm_castpd_ps(_mm_loadu_pd(from))));
#elif defined(__AVX2__)
  return _mm256_loadu2_m128d(from, from);
#else
  return Load(from);
#endif
}

template <typename T, std::size_t... kLane>
constexpr Vector<T> Alternating(T even, std::index_sequence<kLane...> /*lanes*/) {
  return Vector<T>{(kLane % 2 == 0 ? even : 1 - even)...};
}

// Compilers would fill a vector of two variables lane by lane.
template <typename T>
inline Vector<T> Pairs(T even, T odd) {
  const auto lanes = std::make_index_sequence<kLanes<T>>();
  return even * Alternating<T>(1, lanes) + odd * Alternating<T>(0, lanes);
}

// Copies one complex number, conjugated.
template <typename T>
inline void CopyConjugate(const T* from, T* to) {
  typename VectorOf<T, 2 * sizeof(T)>::Type number;
  std::memcpy(&number, from, sizeof number);
  number *= decltype(number){1, -1};
  std::memcpy(to, &number, sizeof number);
}

template <typename T>
inline Vector<T> TimesI(Vector<T> vector) {
  return Swapped<T>(vector) * Pairs<T>(-1, 1);
}

template <typename T, std::size_t kDistance = kLanes<T> / 2>
inline T Sum(Vector<T> vector) {
  if constexpr (kDistance == 0) {
    return vector[0];
  } else {
    return Sum<T, kDistance / 2>(vector + Picked<Exchanged<kDistance>>(vector));
  }
}

}  // namespace deepfp
