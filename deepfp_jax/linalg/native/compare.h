// `changes.compare` of deepfp-plus: what its network sees after the solve.
#pragma once

#include <algorithm>
#include <cstdint>

#include "stretch.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Compare : public Stretch<T> {
  using Base = Stretch<T>;
  using Base::all, Base::own, Base::streams, Base::cells, Base::room, Base::kTiny;
  using Base::Arcsinh, Base::Log, Base::LogFeature, Base::Max, Base::Tanh, Base::kResidualFloor;
  using typename Base::V, typename Base::In, typename Base::Out;

 public:
  explicit Compare(Call& call) : Base(call), call_(call) {}

  [[nodiscard]] Index Scratch() const { return (kRowCount + features_.step / all) * room; }
  [[nodiscard]] Index Cost() const {
    return this->CostOf(1000 * all + 40 * lost_.step + 10 * beams_.step);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    this->InTurns(begin, end, [&](Index first, Index count) {
      std::fill_n(scratch, kRowCount * room, 0);
      for (Index cell = 0; cell < count * cells; ++cell) Moves(first, cell, scratch);
      Crowding(first, count, scratch);
      Columns(first, count * all, scratch);
      for (Index cell = 0; cell < count * cells; ++cell) {
        growth_.At(first)[cell] = scratch[kNewPower * room + cell * own];
      }
      this->ByProblem(scratch + kRowCount * room, features_, first, count);
    });
  }

 private:
  // The rows of the scratch, each with a number for every stream.
  enum Row : std::uint8_t {
    kOldPower,
    kNewPower,
    kOld,
    kNew,
    kMoved,
    kLastMoved,
    kAlong,
    kPerError,
    kNats,
    kRelief,
    kRowCount
  };

  // Fills the budget with the old and the new beams of a cell, and measures how they differ.
  void Moves(Index first, Index cell, T* rows) const {
    const Index length = beams_.step / all;
    const Index start = cell * own * length;
    const T old_power = Base::Energy(beams_.At(first) + start, own * length);
    const T new_power = Base::Energy(solved_.At(first) + start, own * length);
    const T to_old = Base::InverseSqrt(old_power), to_new = Base::InverseSqrt(new_power);
    for (Index n = cell * own; n < (cell + 1) * own; ++n) {
      V sums[5] = {};
      for (Index at = n * length, left = length; left > 0; at += kLanes<T>, left -= kLanes<T>) {
        const V old = LoadUpTo(beams_.At(first) + at, left) * to_old;
        const V plain = LoadUpTo(solved_.At(first) + at, left) * to_new;
        const V move = plain - old, last_move = old - LoadUpTo(previous_.At(first) + at, left);
        sums[0] += old * old, sums[1] += plain * plain, sums[2] += move * move;
        sums[3] += last_move * last_move, sums[4] += move * last_move;
        StoreUpTo(old_.At(first) + at, old, left);
        StoreUpTo(plain_.At(first) + at, plain, left);
      }
      rows[kOldPower * room + n] = old_power, rows[kNewPower * room + n] = new_power;
#pragma GCC unroll 5
      for (Index k = 0; k < 5; ++k) rows[(kOld + k) * room + n] = Sum<T>(sums[k]);
    }
  }

  void Crowding(Index first, Index count, T* rows) const {
    T *per_error = rows + kPerError * room, *nats = rows + kNats * room, *lost = lost_.At(first);
    T* relief = rows + kRelief * room;
    const T* weight = weight_.At(first);
    for (Index at = 0, n = count * all; at < n; at += kLanes<T>) {
      const V error = Max(1 - LoadUpTo(leverage_.At(first) + at, n - at), 0) + kResidualFloor;
      Store(per_error + at, 1 / error);
      Store(nats + at, Max(-Log(error), 0));
    }
    for (Index start = 0; start < count * all; start += own) {
      for (Index user = 0, n = start; user < own; user += streams) {
        for (; n < start + user + streams; ++n) {
          Overlaps(hat_.At(first) + 2 * n * own, per_error[n], per_error + start, lost + n * own);
          for (Index k = user; k < user + streams; ++k) lost[n * own + k] = 0;
        }
      }
    }
    for (Index at = 0, n = count * lost_.step; at < n; at += kLanes<T>) {
      const V overlap = Base::Min(LoadUpTo(lost + at, n - at), 1 - 1e-4);
      StoreUpTo(lost + at, -Base::Log1p(-overlap), n - at);
    }
    for (Index start = 0; start < count * all; start += own) {
      for (Index at = 0; at < own; at += kLanes<T>) {
        V total{};
        V weighted{};
        for (Index n = start; n < start + own; ++n) {
          const V each = LoadUpTo(lost + n * own + at, own - at);
          total += each, weighted += weight[n] * each;
        }
        weighted += LoadUpTo(power_worth_.At(first) + start + at, own - at);
        StoreUpTo(total_.At(first) + start + at, total, own - at);
        StoreUpTo(relief + start + at, weighted, own - at);
      }
    }
    for (Index start = 0; start < count * all; start += own) {
      Base::BestDrop({relief, weight, nats, log_snr_.At(first)}, start, start + own,
                     spare_.At(first));
    }
  }

  void Overlaps(const T* hat, T per_own_error, const T* per_error, T* found) const {
    for (Index at = 0; at < own; at += kLanes<T>) {
      const Index left = 2 * (own - at);
      const V high = left > kLanes<T> ? LoadUpTo(hat + 2 * at + kLanes<T>, left - kLanes<T>) : V{};
      const V size = Base::Abs2(LoadUpTo(hat + 2 * at, left), high);
      StoreUpTo(found + at, size * per_own_error * LoadUpTo(per_error + at, own - at), own - at);
    }
  }

  // It leaves the growth in the row of the new power.
  void Columns(Index first, Index count, T* rows) const {
    for (Index at = 0; at < count; at += kLanes<T>) {
      const auto of = [&](Row row) { return Load(rows + row * room + at); };
      const auto read = [&](auto array) { return LoadUpTo<T>(array.At(first) + at, count - at); };
      const V leverage = read(leverage_), old = of(kOld) + kTiny, per_old = 1 / old;
      const V moved = of(kMoved) + kTiny, last_moved = of(kLastMoved) + kTiny;
      const V duality_gap = Log((1 / (1 + read(sinr_)) + kResidualFloor) * of(kPerError)) / 2;
      const V growth =
          Base::Bounded(Log(of(kNewPower) + kTiny) / 2 - Log(of(kOldPower) + kTiny) / 2, 4);
      const auto drop = Base::Drop(of(kRelief), read(weight_), of(kNats));
      const V columns[] = {
          Base::Bounded(duality_gap, 3),
          Base::Bounded(Log((of(kNew) + kTiny) * per_old) / 2, 3),
          Arcsinh(10 * duality_gap) / 2,
          Base::Clip(leverage, 0, 1),
          LogFeature(moved * per_old),
          LogFeature(last_moved * per_old),
          of(kAlong) / (Base::Sqrt(moved * last_moved) + T(1e-4) * old),
          drop[0],
          drop[1],
          Arcsinh(read(total_)),
          read(spare_),
          Arcsinh(growth),
          Arcsinh(read(breadth_) - leverage),
      };
      Index row = kRowCount;
      for (const V column : columns) Store(rows + row++ * room + at, column);
      Store(rows + kNewPower * room + at, growth);
    }
  }

  Call& call_;
  const In sinr_ = call_.Take<const T>(), weight_ = call_.Take<const T>(),
           log_snr_ = call_.Take<const T>(), power_worth_ = call_.Take<const T>(),
           beams_ = call_.Take<const T>(), previous_ = call_.Take<const T>(),
           solved_ = call_.Take<const T>(), leverage_ = call_.Take<const T>(),
           breadth_ = call_.Take<const T>(), hat_ = call_.Take<const T>();
  const Out features_ = call_.Take<T>(), old_ = call_.Take<T>(), plain_ = call_.Take<T>(),
            growth_ = call_.Take<T>(), lost_ = call_.Take<T>(), total_ = call_.Take<T>(),
            spare_ = call_.Take<T>();
};

}  // namespace deepfp
