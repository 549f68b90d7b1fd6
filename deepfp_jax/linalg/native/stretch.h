// What the kernels share that fuse a stretch of a layer. `binding.stretch` is their other half.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "elementary.h"
#include "vectors.h"

namespace deepfp {

// An array of many problems. `first` is null if the array was not given.
template <typename T>
struct Batched {
  T* first = nullptr;
  Index step = 0;  // from problem to problem, in real numbers

  [[nodiscard]] T* At(Index problem) const { return first + problem * step; }
  explicit operator bool() const { return first != nullptr; }
};

// A call's sizes, arguments and results. A kernel takes each kind in the order that Python gives.
class Call {
 public:
  Call(Index problems, const Index* sizes) : problems(problems), sizes_(sizes) {}

  void Add(void* data, Index bytes) { arrays_.at(added_++) = {data, bytes}; }
  Index Size() { return *sizes_++; }

  template <typename T>
  Batched<T> Take() {
    const auto [data, bytes] = arrays_.at(taken_++);
    return {static_cast<T*>(data), bytes / Index{sizeof(T)} / problems};
  }

  const Index problems;

 private:
  const Index* sizes_;
  std::array<std::pair<void*, Index>, 32> arrays_{};
  std::size_t added_ = 0, taken_ = 0;
};

// A kernel works on a few problems at a time, so that even their few streams fill its vectors.
template <typename T>
struct Stretch : Elementary<T> {
  using V = Vector<T>;
  using In = Batched<const T>;
  using Out = Batched<T>;
  using Elementary<T>::Abs, Elementary<T>::Log, Elementary<T>::Min, Elementary<T>::Sqrt,
      Elementary<T>::Tanh;

  static constexpr T kTiny = 1e-12;
  static constexpr T kResidualFloor = 1e-4;
  static constexpr Index kStreamsAtOnce = 48;

  explicit Stretch(Call& call)
      : problems(call.problems), cells(call.Size()), users(call.Size()), streams(call.Size()) {}

  const Index problems, cells, users, streams;
  const Index own = users * streams, all = cells * own;
  const Index at_once = std::clamp<Index>(kStreamsAtOnce / all, 1, problems);
  const Index room = Padded<T>(at_once * all);  // for a number per stream

  [[nodiscard]] Index Items() const { return DivideUp(problems, at_once); }

  // A turn is so short that only many of them are worth another thread.
  [[nodiscard]] Index CostOf(Index one_problem) const { return problems * one_problem / 16; }

  // Calls `run(first problem, problems)`.
  template <typename Run>
  void InTurns(Index begin, Index end, const Run& run) const {
    for (Index first = begin * at_once; first < end * at_once; first += at_once) {
      run(first, std::min(at_once, problems - first));
    }
  }

  // From rows of `room` numbers to the array `[problem, row, stream]`, and back.
  void ByProblem(const T* from, Out to, Index first, Index count) const {
    for (Index n = 0; n < count; ++n) {
      for (Index row = 0; row < to.step / all; ++row) {
        Copy(from + row * room + n * all, to.At(first + n) + row * all, all);
      }
    }
  }

  void ByRow(In from, Index rows, T* to, Index first, Index count) const {
    for (Index n = 0; n < count; ++n) {
      for (Index row = 0; row < rows; ++row) {
        Copy(from.At(first + n) + row * all, to + row * room + n * all, all);
      }
    }
  }

  static void Copy(const T* from, T* to, Index count) {
    for (Index at = 0; at < count; at += kLanes<T>) {
      StoreUpTo(to + at, LoadUpTo(from + at, count - at), count - at);
    }
  }

  static T Energy(const T* x, Index count) {
    V sum{};
    for (Index at = 0; at < count; at += kLanes<T>) {
      sum += LoadUpTo(x + at, count - at) * LoadUpTo(x + at, count - at);
    }
    return Sum<T>(sum);
  }

  // |z|^2 of the complex numbers in two vectors.
  static V Abs2(V low, V high) {
    return Evens(low * low + Swapped<T>(low * low), high * high + Swapped<T>(high * high),
                 std::make_index_sequence<kLanes<T>>());
  }

  // Those that follow are the functions of the same names in Python.
  static T InverseSqrt(T x) {
    return x > T(sizeof(T) == 4 ? 7.3e-35 : 1.3e-277) ? 1 / std::sqrt(x) : 0;
  }

  static V Log1p(V x) {
    const V series = x * (1 - x * (T(1) / 2 - x * (T(1) / 3 - x / 4)));
    return Abs(x) < T(0.01) ? series : Log(1 + x);
  }

  static V Arcsinh(V x) {
    const V size = Min(Abs(x), 1e18);
    const V found = Log(size + Sqrt(1 + size * size));
    return x < 0 ? -found : found;
  }

  static V LogFeature(V x, T low = 1e-4, T high = 1e4) {
    return Log((x + low) / (1 + x * (1 / high))) / 4;
  }

  static V Bounded(V x, T limit) { return limit * Tanh(x * (1 / limit)); }

  static std::array<V, 2> Drop(V relief, V weight, V nats) {
    const V gain = relief - weight * nats;
    return {gain / (relief + weight * nats + kTiny), Arcsinh(gain / (weight + T(1e-4))) / 2};
  }

  struct Candidates {
    const T *relief, *weight, *nats, *log_snr;
  };

  // Among the streams from `begin` to `end`.
  static void BestDrop(Candidates each, Index begin, Index end, T* found) {
    Index best = -1;
    T highest = 0;
    T strength = 0;
    for (Index n = begin; n < end; ++n) {
      const T gain = each.relief[n] - each.weight[n] * each.nats[n];
      const T own = 10 * gain / (each.weight[n] + T(1e-4)) - T(0.2);
      const T order = gain - T(0.03) * each.weight[n] * each.log_snr[n];
      found[n] = 0;
      if (own > 0 && (best < 0 || order > highest)) best = n, highest = order, strength = own;
    }
    if (best >= 0) found[best] = std::min<T>(strength, 1);
  }

 private:
  template <std::size_t... kLane>
  static V Evens(V x, V y, std::index_sequence<kLane...> /*lanes*/) {
    return V{(2 * kLane < kLanes<T> ? x : y)[2 * kLane % kLanes<T>]...};
  }
};

}  // namespace deepfp
