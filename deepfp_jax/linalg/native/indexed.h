// A product in which an integer array picks the matrix of b, or of c, for each entry of some axes.
#pragma once

#include <vector>

#include "contract.h"
#include "groups.h"

namespace deepfp {

// Each group is one matrix product. Its entries are more rows if they pick b, and more depth if
// they pick c.
class Indexed {
 public:
  // `plain` is the product for one entry. The picked array's matrices lie `stride` apart.
  Indexed(const Contraction& plain, Offsets entries, const Groups& groups, bool picks_c,
          Index stride)
      : plan_(plain), starts_(groups.starts) {
    Offsets& ragged = picks_c ? plan_.depth : plan_.rows;
    const Index each = ragged.size;
    const Index count = groups.Count();
    const Index total = each * groups.starts.back();
    lists_.resize(2 * (total + count));
    Index* in_a = lists_.data();
    Index* in_other = in_a + total;  // in whichever of b and c is not picked
    Index* zeros = in_other + total;
    Index* picked = zeros + count;
    const Index* other_entries = picks_c ? entries.b : entries.c;
    const Index* other_ragged = picks_c ? ragged.b : ragged.c;
    Index at = 0;
    for (const Index entry : groups.members) {
      for (Index n = 0; n < each; ++n, ++at) {
        in_a[at] = entries.a[entry] + ragged.a[n];
        in_other[at] = other_entries[entry] + other_ragged[n];
      }
    }
    for (Index group = 0; group < count; ++group) picked[group] = group * stride;
    for (Index& start : starts_) start *= each;
    plan_.batch = {zeros, picks_c ? zeros : picked, picks_c ? picked : zeros, count};
    ragged = {in_a, in_other, in_other, each * groups.largest, starts_.data()};
  }

  [[nodiscard]] const Contraction& Plan() const { return plan_; }

 private:
  Contraction plan_;
  std::vector<Index> starts_, lists_;
};

}  // namespace deepfp
