// `features.observe` of deepfp-plus: what its network sees before the solve.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

#include "stretch.h"
#include "vectors.h"

namespace deepfp {

template <typename T>
class Observe : public Stretch<T> {
  using Base = Stretch<T>;
  using Base::all, Base::own, Base::streams, Base::users, Base::cells, Base::room, Base::kTiny;
  using Base::Arcsinh, Base::Log, Base::Log1p, Base::LogFeature, Base::Spread;
  using typename Base::V, typename Base::In, typename Base::Out;

 public:
  explicit Observe(Call& call) : Base(call), call_(call) {}

  [[nodiscard]] Index Scratch() const {
    return (kRowCount + features_.step / all + 2 * carriers_) * room;
  }
  [[nodiscard]] Index Cost() const {
    return this->CostOf(2000 * all + (40 + 4 * carriers_ * rx_) * coupling_.step);
  }

  void operator()(Index begin, Index end, T* scratch) const {
    this->InTurns(begin, end, [&](Index first, Index count) {
      std::fill_n(scratch, kRowCount * room, 0);
      const Rows rows{scratch, room};
      OfStreams(first, count, rows);
      for (Index n = 0; n < count; ++n) {
        const Rows each{scratch + n * all, room};
        AlongLinks(first + n, each);
        OfCells(first + n, each);
        Base::BestDrop({each[kRelief], weight_.At(first + n), each[kNats], log_snr_.At(first + n)},
                       0, all, most_harmful_.At(first + n));
      }
      Columns(first, count * all, rows);
      this->ByProblem(rows[kRowCount], features_, first, count);
    });
  }

 private:
  // The rows of the scratch. Each has a number for every stream, also where a cell's are equal.
  enum Row : std::uint8_t {
    kNats,
    kPower,
    kNoise,
    kHeardError,
    kHarmError,
    kHeardInside,
    kHeardOutside,
    kHarmInside,
    kHarmOutside,
    kRelief,
    kOwnGain,
    kTotalGain,
    kUserLoad,
    kEta,
    kCellPower,
    kCellBenefit,
    kBalance,
    kLoad,
    kLoadPerAntenna,
    kAllPerAntenna,
    kUsed,
    kRowCount
  };

  struct Rows {
    T* first;
    Index step;

    T* operator[](Index row) const { return first + row * step; }
  };

  // What a stream has by itself. Values of receivers become means over the subband.
  void OfStreams(Index first, Index count, Rows rows) const {
    const Index heard = count * all * carriers_;
    const T* sinr = receiver_sinr_.At(first);
    T* nats = rows[kRowCount + features_.step / all];
    T* reliability = nats + carriers_ * room;
    for (Index at = 0; at < heard; at += kLanes<T>) {
      const V x = LoadUpTo(sinr + at, heard - at);
      Store(nats + at, Log1p(x));
      Store(reliability + at, x / (1 + x));
    }
    for (Index problem = 0, user = 0, n = 0; problem < count; ++problem) {
      for (; user < (problem + 1) * cells * users; ++user) {
        T load = 0;
        for (Index stream = 0; stream < streams; ++stream, ++n) {
          T means[4] = {};
          for (Index carrier = 0; carrier < carriers_; ++carrier) {
            const Index at = (user * carriers_ + carrier) * streams + stream;
            const T share = shares_ ? shares_.At(first + problem)[carrier] : 1;
            const T* combiner = combiners_.At(first) + 2 * rx_ * at;
            T noise = 0;
            for (Index k = 0; k < 2 * rx_; ++k) noise += combiner[k] * combiner[k];
            means[0] += share * sinr[at], means[1] += share * nats[at];
            means[2] += share * reliability[at], means[3] += share * noise;
          }
          sinr_.At(first)[n] = means[0], rows[kNats][n] = means[1], rows[kNoise][n] = means[3];
          load += reliability_.At(first)[n] = means[2];
          weight_.At(first)[n] = weights_.At(first)[user];
          rows[kPower][n] = Base::Energy(beams_.At(first) + n * tx_numbers_, tx_numbers_);
          rows[kOwnGain][n] = own_gain_.At(first)[user];
          rows[kTotalGain][n] = total_gain_.At(first)[user];
          if (added_noise_) rows[kHeardError][n] = means[3] * added_noise_.At(first)[user];
        }
        for (Index k = n - streams; k < n; ++k) rows[kUserLoad][k] = load;
      }
    }
    for (Index at = 0, n = count * all; at < n; at += kLanes<T>) {
      const V noise = Load(rows[kNoise] + at) + std::numeric_limits<T>::min();
      const V found = Log(LoadUpTo(reliability_.At(first) + at, n - at) + kTiny) - Log(noise);
      StoreUpTo(log_snr_.At(first) + at, found, n - at);
    }
  }

  // |u^H H v|^2 from every stream that one user hears, for one of its own streams.
  void Couple(Index problem, Index user, Index stream, T* coupling) const {
    const Index length = links_count_ * own;
    for (Index at = 0; at < length; at += kLanes<T>) {
      const Index left = 2 * (length - at);
      V mean{};
      for (Index carrier = 0; carrier < carriers_; ++carrier) {
        const Index receiver = user * carriers_ + carrier;
        const T* combiner = combiners_.At(problem) + 2 * rx_ * (receiver * streams + stream);
        const T* heard = interference_.At(problem) + 2 * (receiver * rx_ * length + at);
        V by_real[2] = {};
        V by_imag[2] = {};
        for (Index k = 0; k < rx_; ++k, heard += 2 * length) {
          const V low = LoadUpTo(heard, left);
          const V high = left > kLanes<T> ? LoadUpTo(heard + kLanes<T>, left - kLanes<T>) : V{};
          by_real[0] += combiner[2 * k] * low, by_imag[0] += combiner[2 * k + 1] * low;
          by_real[1] += combiner[2 * k] * high, by_imag[1] += combiner[2 * k + 1] * high;
        }
        mean += (shares_ ? shares_.At(problem)[carrier] : 1) *
                Base::Abs2(by_real[0] + TimesI<T>(by_imag[0]), by_real[1] + TimesI<T>(by_imag[1]));
      }
      StoreUpTo(coupling + at, mean, length - at);
    }
  }

  // Some streams, and a run of those that all of them hear.
  struct Heard {
    Index first, end;    // of the streams that hear
    Index place, other;  // of the run, in a row of the coupling and among all streams
    Index count;
    bool is_inside;  // their own cell
  };

  template <typename Run>
  void EachLink(Index problem, const Run& run) const {
    for (Index first = 0; !links_ && first < all; first += own) {
      const Index end = first + own;
      if (first > 0) run(Heard{first, end, 0, 0, first, false});
      run(Heard{first, end, first, first, own, true});
      if (end < all) run(Heard{first, end, end, end, all - end, false});
    }
    for (Index user = 0; links_ && user < cells * users; ++user) {
      for (Index link = 0; link < links_count_; ++link) {
        const Index station = links_.At(problem)[user * links_count_ + link];
        if (station < 0 || station >= cells) continue;
        run(Heard{user * streams, (user + 1) * streams, link * own, station * own, own, link == 0});
      }
    }
  }

  static void Add(T* to, V more, Index count) { StoreUpTo(to, LoadUpTo(to, count) + more, count); }

  void AlongLinks(Index problem, Rows rows) const {
    const Index length = links_count_ * own;
    T* coupling = coupling_.At(problem);
    const T* weight = weight_.At(problem);
    for (Index user = 0, n = 0; user < cells * users; ++user) {
      for (Index stream = 0; stream < streams; ++stream, ++n) {
        Couple(problem, user, stream, coupling + n * length);
      }
    }
    EachLink(problem, [&](Heard run) {
      for (Index at = 0; at < run.count; at += kLanes<T>) {
        V harm{};
        for (Index n = run.first; n < run.end; ++n) {
          const V each = LoadUpTo(coupling + n * length + run.place + at, run.count - at);
          harm += weight[n] * each;
          rows[run.is_inside ? kHeardInside : kHeardOutside][n] += Sum<T>(each);
        }
        Add(rows[run.is_inside ? kHarmInside : kHarmOutside] + run.other + at, harm,
            run.count - at);
      }
    });
    T* disturbance = disturbance_.At(problem);
    for (Index n = 0; n < all; ++n) {
      disturbance[n] = rows[kNoise][n] + rows[kHeardInside][n] + rows[kHeardOutside][n] +
                       rows[kHeardError][n] + kTiny;
    }
    EachLink(problem, [&](Heard run) {
      for (Index at = 0; at < run.count; at += kLanes<T>) {
        V relief{};
        for (Index n = run.first; n < run.end; ++n) {
          const T per_disturbance = 1 / disturbance[n];
          const V heard =
              LoadUpTo(coupling + n * length + run.place + at, run.count - at) * per_disturbance;
          const V left =
              Base::Max(1 - heard, rows[kNoise][n] * per_disturbance) + Base::kResidualFloor;
          relief += weight[n] * Log1p(reliability_.At(problem)[n] * heard / left);
        }
        Add(rows[kRelief] + run.other + at, relief, run.count - at);
      }
    });
  }

  void OfCells(Index problem, Rows rows) const {
    const T* weight = weight_.At(problem);
    const T* reliability = reliability_.At(problem);
    const T per_antenna = 1 / *antennas_.At(problem);
    T whole_load = 0;
    for (Index n = 0; n < all; ++n) whole_load += reliability[n];
    for (Index cell = 0; cell < cells; ++cell) {
      T power = 0;
      T benefit = 0;
      T balance = 0;
      T load = 0;
      for (Index n = cell * own; n < (cell + 1) * own; ++n) {
        if (loading_) rows[kHarmError][n] = loading_.At(problem)[cell] * rows[kPower][n];
        power += rows[kPower][n], benefit += weight[n] * reliability[n], load += reliability[n];
        balance += weight[n] * (rows[kHeardOutside][n] + rows[kHeardError][n]) -
                   rows[kHarmOutside][n] - rows[kHarmError][n];
      }
      for (Index n = cell * own; n < (cell + 1) * own; ++n) {
        rows[kEta][n] = eta_.At(problem)[cell];
        rows[kCellPower][n] = power, rows[kCellBenefit][n] = benefit + kTiny;
        rows[kBalance][n] = balance, rows[kLoad][n] = load;
        rows[kLoadPerAntenna][n] = load * per_antenna;
        rows[kAllPerAntenna][n] = whole_load * per_antenna;
        rows[kUsed][n] = used_ ? used_.At(problem)[cell] : power;
      }
    }
  }

  void Columns(Index first, Index count, Rows rows) const {
    for (Index at = 0; at < count; at += kLanes<T>) {
      const auto of = [&](Row row) { return Load(rows[row] + at); };
      const auto read = [&](Out out) { return LoadUpTo(out.At(first) + at, count - at); };
      const V weight = read(weight_), sinr = read(sinr_), reliability = read(reliability_);
      const V power = of(kPower), eta = of(kEta), nats = of(kNats), own_gain = of(kOwnGain);
      const V benefit = weight * reliability, cell_benefit = of(kCellBenefit);
      const V cost = eta * power + of(kHarmInside) + of(kHarmOutside) + of(kHarmError) + kTiny;
      const V per_cost = 1 / cost, per_disturbance = 1 / read(disturbance_);
      const V activity = benefit / cell_benefit, balance = of(kBalance);
      const auto drop = Base::Drop(of(kRelief), weight, nats);
      const V columns[] = {
          LogFeature(sinr, 1e-4, 1e5),
          reliability,
          weight,
          LogFeature(weight, 1e-2),
          LogFeature(power * (of(kLoad) + 1)),
          LogFeature(of(kCellPower)),
          LogFeature(activity * (of(kLoad) + 1)),
          LogFeature(of(kNoise) * per_disturbance),
          of(kHeardInside) * per_disturbance,
          of(kHeardOutside) * per_disturbance,
          LogFeature(eta * power * per_cost),
          of(kHarmInside) * per_cost,
          of(kHarmOutside) * per_cost,
          Arcsinh(4 * Log((benefit + kTiny) * per_cost)) / 2,
          Arcsinh(balance / (eta + kTiny)) / 2,
          balance / (cell_benefit + Base::Abs(balance)),
          LogFeature(eta / cell_benefit),
          LogFeature(own_gain, 1e-4, 1e6) / 2,
          LogFeature(of(kTotalGain) / (own_gain + kTiny), 1e-4, 1e2),
          LogFeature(sinr / (own_gain * power + kTiny)),
          LogFeature(of(kLoadPerAntenna), 1e-2, 4),
          LogFeature(of(kAllPerAntenna), 1e-2, 8),
          of(kUserLoad) * (T(1) / rx_),
          drop[0],
          drop[1],
          read(most_harmful_),
          Arcsinh(nats) / 2,
          of(kHeardError) * per_disturbance,
          of(kHarmError) * per_cost,
          shares_ ? Arcsinh(4 * (Log1p(sinr) - nats)) : V{},
          used_ ? Arcsinh(4 * Log((of(kUsed) + kTiny) / (of(kCellPower) + kTiny))) : V{},
          Spread(shares_ ? 1 : 0),
          Spread(used_ ? 1 : 0),
      };
      Index row = kRowCount;
      for (const V column : columns) Store(rows[row++] + at, column);
      const V worth = (eta - weight * of(kNoise)) * -Log1p(-Base::Min(power, 0.7));
      StoreUpTo(cost_.At(first) + at, cost, count - at);
      StoreUpTo(activity_.At(first) + at, activity, count - at);
      StoreUpTo(power_worth_.At(first) + at, worth, count - at);
    }
  }

  Call& call_;
  const Index carriers_ = call_.Size(), rx_ = call_.Size();
  const In beams_ = call_.Take<const T>(), interference_ = call_.Take<const T>(),
           combiners_ = call_.Take<const T>(), receiver_sinr_ = call_.Take<const T>(),
           eta_ = call_.Take<const T>(), weights_ = call_.Take<const T>(),
           own_gain_ = call_.Take<const T>(), total_gain_ = call_.Take<const T>(),
           antennas_ = call_.Take<const T>(), shares_ = call_.Take<const T>();
  const Batched<const std::int32_t> links_ = call_.Take<const std::int32_t>();
  const In added_noise_ = call_.Take<const T>(), loading_ = call_.Take<const T>(),
           used_ = call_.Take<const T>();
  const Out features_ = call_.Take<T>(), coupling_ = call_.Take<T>(), weight_ = call_.Take<T>(),
            disturbance_ = call_.Take<T>(), cost_ = call_.Take<T>(), activity_ = call_.Take<T>(),
            sinr_ = call_.Take<T>(), reliability_ = call_.Take<T>(), log_snr_ = call_.Take<T>(),
            power_worth_ = call_.Take<T>(), most_harmful_ = call_.Take<T>();
  const Index links_count_ = coupling_.step / (all * own), tx_numbers_ = beams_.step / all;
};

}  // namespace deepfp
