// `updates.receivers`: every user's MMSE receiver and SINRs, from what it receives of all streams.
#pragma once

#include <algorithm>
#include <complex>
#include <cstdint>

#include "root.h"
#include "stretch.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Receive {
 public:
  explicit Receive(Call& call) : call_(call) {}

  [[nodiscard]] Index Items() const { return call_.problems * owners_.step; }
  [[nodiscard]] Index Scratch() const {
    return of_noise_.Scratch() + of_signal_.Scratch() + rx_ * (4 * rx_ + 4 * streams_ + 1);
  }
  [[nodiscard]] Index Cost() const { return Items() * rx_ * rx_ * 8 * (width_ + rx_ + streams_); }

  void operator()(Index begin, Index end, T* scratch) const {
    if (rx_ * streams_ == 1) return OfOneAntenna(begin, end);
    const Index narrow = Padded<T>(2 * rx_);
    T* const heard = scratch;
    T* const reflected = heard + of_noise_.Scratch();
    T* const lower = reflected + of_signal_.Scratch();
    T* const whiten = lower + 2 * rx_ * rx_;
    T* const whitened = whiten + 2 * rx_ * rx_;
    T* const product = whitened + 2 * rx_ * streams_;
    for (Index n = begin; n < end; ++n) {
      const T scale = per_noise_ ? per_noise_.first[n] : 1;
      for (Index row = 0; row < rx_; ++row) {
        EachVector(n, row,
                   [&](Index at, Vector<T> x) { Store(heard + row * width_ + at, scale * x); });
      }
      of_noise_.Reflect(heard, lower, product + 2 * rx_ * streams_);
      of_noise_.Invert(lower, whiten);
      const T* signal = signals_.first + 2 * (n * rx_ * heard_ + owners_.first[n] * streams_);
      std::fill_n(reflected, streams_ * narrow, 0);
      for (Index stream = 0; stream < streams_; ++stream) {
        for (Index row = 0; row < rx_; ++row) {
          const Complex sum = Dot(whiten + 2 * row * rx_, signal + 2 * stream, heard_, row + 1);
          Set(whitened + 2 * (stream * rx_ + row), scale * std::conj(sum));
          Set(reflected + stream * narrow + 2 * row, scale * std::conj(sum));
        }
      }
      T* const root = root_.first + 2 * n * streams_ * streams_;
      T* const inverse = inverse_.first + 2 * n * streams_ * streams_;
      of_signal_.Reflect(reflected, root, sinr_.first + n * streams_);
      of_signal_.Invert(root, inverse);
      for (Index stream = 0; stream < streams_; ++stream) {
        for (Index k = 0; k < rx_; ++k) {
          Set(product + 2 * k,
              Dot(inverse + 2 * stream * streams_, whitened + 2 * k, rx_, stream + 1));
        }
        for (Index k = 0; k < rx_; ++k) {
          Set(combiners_.first + 2 * ((n * streams_ + stream) * rx_ + k),
              scale * Dot(product + 2 * k, whiten + 2 * k * (rx_ + 1), rx_, rx_ - k));
        }
      }
    }
  }

 private:
  using Complex = std::complex<T>;

  // The sum of a[k] b[k step] for complex numbers.
  static Complex Dot(const T* a, const T* b, Index step, Index count) {
    T real = 0;
    T imag = 0;
    for (Index k = 0; k < count; ++k, a += 2, b += 2 * step) {
      real += a[0] * b[0] - a[1] * b[1];
      imag += a[0] * b[1] + a[1] * b[0];
    }
    return {real, imag};
  }

  static void Set(T* to, Complex value) { to[0] = value.real(), to[1] = value.imag(); }

  // Writes one antenna's interference, which lacks the user's own streams, and hands it to `use`.
  template <typename Use>
  void EachVector(Index n, Index row, const Use& use) const {
    const Index length = 2 * heard_, first = (n * rx_ + row) * length, own = 2 * streams_;
    const Index place = own * owners_.first[n];
    for (Index at = 0; at < length; at += kLanes<T>) {
      const auto from_own =
          Counting(std::make_index_sequence<kLanes<T>>()) + static_cast<T>(at - place);
      Vector<T> x = LoadUpTo(signals_.first + first + at, length - at);
      x = ((from_own >= 0) & (from_own < static_cast<T>(own))) ? Vector<T>{} : x;
      StoreUpTo(interference_.first + first + at, x, length - at);
      use(at, x);
    }
  }

  template <std::size_t... kLane>
  static constexpr Vector<T> Counting(std::index_sequence<kLane...> /*lanes*/) {
    return Vector<T>{static_cast<T>(kLane)...};
  }

  // Every matrix is then a number.
  void OfOneAntenna(Index begin, Index end) const {
    for (Index n = begin; n < end; ++n) {
      Vector<T> heard{};
      const T scale = per_noise_ ? per_noise_.first[n] : 1;
      EachVector(n, 0, [&](Index /*at*/, Vector<T> x) { heard += (scale * x) * (scale * x); });
      const T whiten = scale / std::sqrt(1 + Sum<T>(heard));
      const T* signal = signals_.first + 2 * (n * heard_ + owners_.first[n]);
      const Complex whitened{whiten * signal[0], -whiten * signal[1]};
      const T sinr = whitened.real() * whitened.real() + whitened.imag() * whitened.imag();
      const T root = std::sqrt(1 + sinr), inverse = 1 / root;
      sinr_.first[n] = sinr;
      Set(root_.first + 2 * n, root);
      Set(inverse_.first + 2 * n, inverse);
      Set(combiners_.first + 2 * n, inverse * whitened * whiten);
    }
  }

  Call& call_;
  const Index rx_ = call_.Size(), heard_ = call_.Size(), streams_ = call_.Size();
  const Batched<const T> signals_ = call_.Take<const T>();
  const Batched<const std::int32_t> owners_ = call_.Take<const std::int32_t>();
  const Batched<const T> per_noise_ = call_.Take<const T>();
  const Batched<T> interference_ = call_.Take<T>(), combiners_ = call_.Take<T>(),
                   root_ = call_.Take<T>(), inverse_ = call_.Take<T>(), sinr_ = call_.Take<T>();
  const Index width_ = Padded<T>(2 * heard_);
  const Root<T> of_noise_{{0, rx_, heard_}, nullptr, nullptr, nullptr, nullptr};
  const Root<T> of_signal_{{0, streams_, rx_}, nullptr, nullptr, nullptr, nullptr};
};

}  // namespace deepfp
