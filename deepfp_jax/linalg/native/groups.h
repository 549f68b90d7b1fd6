// The entries of an integer array, sorted by the group that each names.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "vectors.h"

namespace deepfp {

struct Groups {
  struct Sizes {
    Index count, entries,
        groups;  // The array is [count, entries], and each row has its own groups.
  };

  // An entry that is out of range belongs to no group.
  Groups(Sizes sizes, const std::int32_t* index) : starts(sizes.count * sizes.groups + 2) {
    const auto each = [&](const auto& visit) {
      for (Index row = 0, entry = 0; row < sizes.count; ++row) {
        for (; entry < (row + 1) * sizes.entries; ++entry) {
          const Index group = index[entry];
          if (group >= 0 && group < sizes.groups) visit(row * sizes.groups + group, entry);
        }
      }
    };
    each([&](Index group, Index /*entry*/) { ++starts[group + 2]; });
    largest = *std::max_element(starts.begin(), starts.end());
    for (std::size_t group = 1; group < starts.size(); ++group) starts[group] += starts[group - 1];
    members.resize(starts.back());
    each([&](Index group, Index entry) { members[starts[group + 1]++] = entry; });
    starts.pop_back();
  }

  [[nodiscard]] Index Count() const { return static_cast<Index>(starts.size()) - 1; }

  std::vector<Index> starts;  // Group n has members[starts[n]] up to members[starts[n + 1]].
  std::vector<Index> members;
  Index largest = 0;
};

}  // namespace deepfp
