// `mixing.mix` of deepfp-plus: a layer's new beams, from the network's corrections.
#pragma once

#include <algorithm>
#include <cstdint>

#include "stretch.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Mix : public Stretch<T> {
  using Base = Stretch<T>;
  using Base::all, Base::own, Base::streams, Base::cells, Base::room, Base::kTiny, Base::Bounded;
  using typename Base::V, typename Base::In, typename Base::Out;

 public:
  explicit Mix(Call& call) : Base(call), call_(call) {}

  [[nodiscard]] Index Scratch() const { return kRowCount * room; }
  [[nodiscard]] Index Cost() const { return this->CostOf(300 * all + 6 * beams_.step); }

  void operator()(Index begin, Index end, T* rows) const {
    this->InTurns(begin, end, [&](Index first, Index count) {
      std::fill_n(rows, kRowCount * room, 0);
      this->ByRow(corrections_, kGap, rows, first, count);
      this->ByRow(changes_, 2, rows + kGap * room, first, count);
      Factors(first, count * all, rows);
      for (Index cell = 0; cell < count * cells; ++cell) Combine(first, cell, rows);
      Levels(first, count * cells, rows);
    });
  }

 private:
  // The rows of the scratch: the corrections, two of the changes, and two numbers for each cell.
  enum Row : std::uint8_t {
    kGain,
    kPerGap,
    kPerGrowth,
    kRelax,
    kMomentum,
    kRise,
    kRisePerGrowth,
    kPerSpare = 9,
    kPerHarmful,
    kGap,
    kGrown,
    kPower,
    kCellRise,
    kRowCount
  };

  // It replaces the rows of the gain, the over-relaxation and the momentum.
  void Factors(Index first, Index count, T* rows) const {
    for (Index at = 0; at < count; at += kLanes<T>) {
      const auto of = [&](Row row) { return Load(rows + row * room + at); };
      const auto read = [&](In array) { return LoadUpTo(array.At(first) + at, count - at); };
      V gain = of(kGain);
      if (spare_) {
        gain += (of(kPerSpare) - 4) * read(spare_) + 2 * of(kPerHarmful) * read(most_harmful_);
      }
      gain += of(kPerGap) * of(kGap) + of(kPerGrowth) * of(kGrown);
      gain = read(handicap_) * Base::Exp(Bounded(gain, 4));
      Store(rows + kGain * room + at, read(weight_) > 0 ? gain : V{});
      Store(rows + kRelax * room + at, Bounded(of(kRelax), 3));
      Store(rows + kMomentum * room + at, Bounded(of(kMomentum), 2));
    }
  }

  void Combine(Index first, Index cell, T* rows) const {
    const Index length = beams_.step / all;
    V power{};
    T rise = 0;
    for (Index n = cell * own; n < (cell + 1) * own; ++n) {
      const auto of = [&](Row row) { return rows[row * room + n]; };
      const T gain = of(kGain), relax = of(kRelax), momentum = of(kMomentum);
      for (Index at = n * length, left = length; left > 0; at += kLanes<T>, left -= kLanes<T>) {
        const V old = LoadUpTo(old_.At(first) + at, left);
        const V plain = LoadUpTo(plain_.At(first) + at, left);
        const V last_move = old - LoadUpTo(previous_.At(first) + at, left);
        const V beam = gain * (plain + relax * (plain - old) + momentum * last_move);
        StoreUpTo(beams_.At(first) + at, beam, left);
        power += beam * beam;
      }
      rise += activity_.At(first)[n] * (of(kRise) + of(kRisePerGrowth) * growth_.At(first)[cell]);
    }
    rows[kPower * room + cell] = Sum<T>(power), rows[kCellRise * room + cell] = rise;
  }

  void Levels(Index first, Index count, const T* rows) const {
    const T* power = rows + kPower * room;
    T* amplitude = amplitude_.At(first);
    for (Index at = 0; at < count; at += kLanes<T>) {
      const V old = Base::Log(LoadUpTo(used_.At(first) + at, count - at) + kTiny) / 2;
      const V level =
          old + Base::Log(Load(power + at) + kTiny) / 2 + Load(rows + kCellRise * room + at);
      StoreUpTo(amplitude + at, Base::Exp(Base::Clip(level, -10, 0)), count - at);
    }
    const Index length = beams_.step / cells;
    for (Index cell = 0; fills_ && cell < count; ++cell) {
      const T factor = Base::InverseSqrt(power[cell]) * amplitude[cell];
      T* beams = beams_.At(first) + cell * length;
      for (Index at = 0; at < length; at += kLanes<T>) {
        StoreUpTo(beams + at, factor * LoadUpTo(beams + at, length - at), length - at);
      }
    }
  }

  Call& call_;
  const bool fills_ = call_.Size() != 0;
  const In corrections_ = call_.Take<const T>(), changes_ = call_.Take<const T>(),
           old_ = call_.Take<const T>(), plain_ = call_.Take<const T>(),
           previous_ = call_.Take<const T>(), growth_ = call_.Take<const T>(),
           used_ = call_.Take<const T>(), weight_ = call_.Take<const T>(),
           activity_ = call_.Take<const T>(), handicap_ = call_.Take<const T>(),
           spare_ = call_.Take<const T>(), most_harmful_ = call_.Take<const T>();
  const Out beams_ = call_.Take<T>(), amplitude_ = call_.Take<T>();
};

}  // namespace deepfp
