// `block.exchange` of deepfp-plus: four dense layers, with messages between the second and third.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>

#include "stretch.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Block : public Stretch<T> {
  using Base = Stretch<T>;
  using Base::all, Base::own, Base::streams, Base::users, Base::cells;
  using typename Base::V, typename Base::In, typename Base::Out;

 public:
  explicit Block(Call& call) : Base(call), call_(call) {}

  [[nodiscard]] Index Scratch() const { return Rows() * (first_width_ + 2 * wide_ + sent_width_); }
  [[nodiscard]] Index Cost() const {
    return this->CostOf(all * width_ * (first_width_ + 3 * wide_) + 32 * coupling_.step);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    this->InTurns(begin, end, [&](Index first, Index count) { Run(first, count, scratch); });
  }

 private:
  static constexpr Index kRows = kVectorBytes == 64 ? 8 : 6;
  static constexpr Index kMessage = 8;
  // NOLINTNEXTLINE(modernize-use-using): GCC drops the attribute from a dependent alias.
  typedef T Message __attribute__((vector_size(kMessage * sizeof(T)), aligned(sizeof(T))));

  struct Dense {
    const T *kernel, *bias;
  };

  struct Matrix {
    T* first;
    Index step, columns;

    [[nodiscard]] T* Row(Index row) const { return first + row * step; }
  };

  [[nodiscard]] Index Rows() const { return DivideUp(this->at_once * all, kRows) * kRows; }

  void Run(Index first, Index count, T* scratch) const {
    const Index rows = count * all;
    const Matrix joined{scratch, first_width_, width_ + features_.step / all};
    const Matrix local{joined.Row(Rows()), wide_, width_};
    const Matrix sent{local.Row(Rows()), sent_width_, kinds_ * kMessage};
    const Matrix mixed{sent.Row(Rows()), wide_, width_};
    for (Index n = 0, row = 0; n < count; ++n) {
      for (Index stream = 0; stream < all; ++stream, ++row) {
        Base::Copy(state_.At(first) + row * width_, joined.Row(row), width_);
        const T* from = features_.At(first + n) + stream;
        T* to = joined.Row(row);
#pragma GCC unroll 4
        for (Index k = width_; k < joined.columns; ++k, from += all) to[k] = *from;
      }
    }
    const T leak = *leak_;
    Apply(layers_[0], joined, local, rows, leak);
    Apply(layers_[1], local, sent, rows, 1);
    for (Index n = 0; n < count; ++n) {
      Exchange(first + n, {sent.Row(n * all), sent.step, 0},
               {local.Row(n * all) + width_, wide_, 0});
    }
    Apply(layers_[2], {local.first, wide_, width_ + sent.columns}, mixed, rows, leak);
    const Matrix read{local.first, wide_, corrections_.step / all};
    Apply(layers_[3], mixed, read, rows, 1);
    T* const state = new_state_.At(first);
    for (Index row = 0, width = width_; row < rows; ++row) {
      for (Index at = 0; at < width; at += kLanes<T>) {
        StoreUpTo(state + row * width + at, Base::Tanh(Load(mixed.Row(row) + at)), width - at);
      }
    }
    for (Index n = 0, row = 0; n < count; ++n) {
      for (Index stream = 0; stream < all; ++stream, ++row) {
        T* to = corrections_.At(first + n) + stream;
        for (Index k = 0; k < read.columns; ++k) to[k * all] = read.Row(row)[k];
      }
    }
  }

  // y = leaky_relu(x kernel + bias). It writes whole vectors, and whole tiles of rows.
  static void Apply(Dense layer, Matrix x, Matrix y, Index rows, T leak) {
    for (Index top = 0; top < rows; top += kRows) {
      for (Index left = 0; left < y.columns; left += 2 * kLanes<T>) {
        const Index rest = y.columns - left;
        const auto tile = rest >= 2 * kLanes<T> ? Tile<2, true>
                          : rest > kLanes<T>    ? Tile<2, false>
                                                : Tile<1, false>;
        tile({layer.kernel + left, layer.bias + left}, {x.Row(top), x.step, x.columns},
             {y.Row(top) + left, y.step, y.columns}, {rows - top, rest}, leak);
      }
    }
  }

  struct Left {
    Index rows, columns;
  };

  template <int kVectors, bool kIsWhole>
  static void Tile(Dense layer, Matrix x, Matrix y, Left left, T leak) {
    const auto load = [&](const T* from, Index v) {
      from += v * kLanes<T>;
      return kIsWhole || v + 1 < kVectors ? Load(from)
                                          : LoadUpTo(from, left.columns - v * kLanes<T>);
    };
    V sums[kRows][kVectors];
    const T* rows[kRows];
#pragma GCC unroll 8
    for (Index row = 0; row < kRows; ++row) {
      rows[row] = x.Row(std::min(row, left.rows - 1));
#pragma GCC unroll 2
      for (Index v = 0; v < kVectors; ++v) sums[row][v] = load(layer.bias, v);
    }
    for (Index k = 0; k < x.columns; ++k) {
      V kernel[kVectors];
#pragma GCC unroll 2
      for (Index v = 0; v < kVectors; ++v) kernel[v] = load(layer.kernel + k * y.columns, v);
#pragma GCC unroll 8
      for (Index row = 0; row < kRows; ++row) {
#pragma GCC unroll 2
        for (Index v = 0; v < kVectors; ++v) sums[row][v] += rows[row][k] * kernel[v];
      }
    }
#pragma GCC unroll 8
    for (Index row = 0; row < kRows; ++row) {
#pragma GCC unroll 2
      for (Index v = 0; v < kVectors; ++v) {
        Store(y.Row(row) + v * kLanes<T>, sums[row][v] < 0 ? leak * sums[row][v] : sums[row][v]);
      }
    }
  }

  static Message* Of(Matrix messages, Index stream) {
    return reinterpret_cast<Message*>(messages.Row(stream));
  }

  void Exchange(Index problem, Matrix sent, Matrix got) const {
    AlongLinks(problem, sent, got);
    for (Index first = 0; first < all; first += streams) {
      Message sum{};
      for (Index n = first; n < first + streams; ++n) sum += Of(sent, n)[2];
      for (Index n = first; n < first + streams; ++n) Of(got, n)[2] = sum * (T(1) / streams);
    }
    for (Index first = 0; first < all; first += own) {
      Message sum{};
      for (Index n = first; n < first + own; ++n) sum += activity_.At(problem)[n] * Of(sent, n)[3];
      for (Index n = first; n < first + own; ++n) Of(got, n)[3] = sum;
      for (Index n = first; lost_ && n < first + own; ++n) {
        const T* lost = lost_.At(problem) + n * own;
        Message nulled{};
        for (Index k = 0; k < own; ++k) nulled += lost[k] * Of(sent, first + k)[4];
        Of(got, n)[4] = nulled * (1 / (total_.At(problem)[n] + T(0.3)));
      }
    }
  }

  // The messages from each stream's interferers, and from its victims.
  void AlongLinks(Index problem, Matrix sent, Matrix got) const {
    for (Index n = 0; n < all; ++n) Of(got, n)[1] = Message{};
    const Index alike = links_ ? streams : all;  // Such a run of streams has the same links.
    for (Index first = 0; first < all; first += alike) {
      Index n = first;
      for (; n + 4 <= first + alike; n += 4) Hear<4>(problem, n, sent, got);
      for (; n + 2 <= first + alike; n += 2) Hear<2>(problem, n, sent, got);
      if (n < first + alike) Hear<1>(problem, n, sent, got);
    }
    for (Index n = 0; n < all; ++n) Of(got, n)[1] *= 1 / cost_.At(problem)[n];
  }

  template <Index kStreams>
  void Hear(Index problem, Index first, Matrix sent, Matrix got) const {
    const Index row = coupling_.step / all, length = links_ ? own : all, links = row / length;
    Message weighted[kStreams];
    Message heard[kStreams] = {};
#pragma GCC unroll 4
    for (Index n = 0; n < kStreams; ++n) {
      weighted[n] = weight_.At(problem)[first + n] * Of(sent, first + n)[1];
    }
    const std::int32_t* stations = links_ ? links_.At(problem) + first / streams * links : nullptr;
    for (Index link = 0; link < links; ++link) {
      const Index station = stations == nullptr ? 0 : stations[link];
      if (station < 0 || station >= cells) continue;
      const T* coupling = coupling_.At(problem) + first * row + link * length;
      for (Index k = 0, other = station * length; k < length; ++k, ++other) {
        const Message message = Of(sent, other)[0];
        Message sum = Of(got, other)[1];
#pragma GCC unroll 4
        for (Index n = 0; n < kStreams; ++n) {
          heard[n] += coupling[n * row + k] * message;
          sum += coupling[n * row + k] * weighted[n];
        }
        Of(got, other)[1] = sum;
      }
    }
#pragma GCC unroll 4
    for (Index n = 0; n < kStreams; ++n) {
      Of(got, first + n)[0] = heard[n] * (1 / disturbance_.At(problem)[first + n]);
    }
  }

  // Each has its bias and then its kernel.
  [[nodiscard]] std::array<Dense, 4> Layers() const {
    const T* next = weights_;
    const auto take = [&](Index inputs, Index outputs) {
      const T* bias = next;
      next += (1 + inputs) * outputs;
      return Dense{bias + outputs, bias};
    };
    const Index sent = kinds_ * kMessage;
    return {take(width_ + features_.step / all + absent_, width_), take(width_, sent),
            take(width_ + sent, width_), take(width_, corrections_.step / all)};
  }

  Call& call_;
  const Index absent_ = call_.Size();
  const In state_ = call_.Take<const T>(), features_ = call_.Take<const T>();
  const Batched<const std::int32_t> links_ = call_.Take<const std::int32_t>();
  const In coupling_ = call_.Take<const T>(), weight_ = call_.Take<const T>(),
           disturbance_ = call_.Take<const T>(), cost_ = call_.Take<const T>(),
           activity_ = call_.Take<const T>(), lost_ = call_.Take<const T>(),
           total_ = call_.Take<const T>();
  const T* leak_ = call_.Take<const T>().first;
  const T* weights_ = call_.Take<const T>().first;
  const Out new_state_ = call_.Take<T>(), corrections_ = call_.Take<T>();
  const Index width_ = state_.step / all, kinds_ = lost_ ? 5 : 4;
  const Index first_width_ = Padded<T>(width_ + features_.step / all);
  const Index sent_width_ = Padded<T>(kinds_ * kMessage);
  const Index wide_ = Padded<T>(std::max(width_ + kinds_ * kMessage, corrections_.step / all));
  const std::array<Dense, 4> layers_ = Layers();
};

}  // namespace deepfp
