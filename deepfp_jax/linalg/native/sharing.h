// Runs a kernel's items on the calling thread, and on whichever of XLA's threads come in time.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <mutex>
#include <new>
#include <thread>

#include "vectors.h"

namespace deepfp {

// In multiplications. Handing over less costs more than it saves.
constexpr Index kCostPerThread = 200'000;
constexpr Index kTurnsPerThread = 8;
constexpr Index kStackBytes = 16'384;  // Larger scratch is on the heap, so that no size overflows.
// Waking a thread takes as long as a kernel does, so a helper waits this long for the next one.
constexpr std::chrono::microseconds kLinger{400};

// Items are independent, so no result depends on who ran which.
class Job {
 public:
  using Work = std::function<void(Index begin, Index end, void* scratch)>;
  using Scratch = std::unique_ptr<Vector<float>[]>;

  Job(Work work, Index items, Index turn, Index scratch_bytes)
      : work_(std::move(work)),
        items_(items),
        turn_(turn),
        turns_(DivideUp(items, turn)),
        scratch_vectors_(DivideUp(scratch_bytes, kVectorBytes)) {}

  // Null if there is no room.
  [[nodiscard]] Scratch Allocate() const {
    return Scratch(new (std::nothrow) Vector<float>[scratch_vectors_]);
  }

  // The caller and its helpers start at opposite ends, so that each tends to find its matrices
  // in its own cache.
  void Join(const Scratch& scratch, bool is_helper) {
    // A helper may come after the call has returned, and then gets no turn.
    while (taken_++ < turns_) {
      const Index first = turn_ * (is_helper ? turns_ - ++from_back_ : from_front_++);
      work_(first, std::min(first + turn_, items_), scratch.get());
      ++done_;
    }
  }

  void Wait() const {
    while (done_ < turns_) std::this_thread::yield();
  }

 private:
  Work work_;
  Index items_, turn_, turns_, scratch_vectors_;
  std::atomic<Index> taken_{0}, from_front_{0}, from_back_{0}, done_{0};
};

// Where helpers look for the latest job.
class Board {
 public:
  template <typename Pool>
  void Post(std::shared_ptr<Job> job, Pool& pool, Index helpers) {
    {
      const std::scoped_lock lock(mutex_);
      job_.swap(job);
    }
    ++posts_;
    while (helpers_ < helpers) {
      ++helpers_;
      pool.Schedule([this] { Help(); });
    }
  }

 private:
  void Help() {
    using Clock = std::chrono::steady_clock;
    Index seen = -1;
    for (auto end = Clock::time_point::max(); Clock::now() < end; std::this_thread::yield()) {
      if (posts_ == seen) continue;
      seen = posts_;
      const auto job = Latest();
      if (const auto scratch = job->Allocate()) job->Join(scratch, true);
      end = Clock::now() + kLinger;
    }
    --helpers_;
  }

  std::shared_ptr<Job> Latest() {
    const std::scoped_lock lock(mutex_);
    return job_;
  }

  std::mutex mutex_;
  std::shared_ptr<Job> job_;
  std::atomic<Index> posts_{0}, helpers_{0};
};

// It is never destroyed, since a helper may still be waiting when the process exits.
inline Board& TheBoard() {
  static auto* board = new Board;
  return *board;
}

// False if memory ran out.
template <typename T, typename Kernel, typename Pool>
bool Share(const Kernel& kernel, Pool& pool, bool may_share) {
  const Index items = kernel.Items();
  const Index bytes = kernel.Scratch() * sizeof(T);
  Index threads = may_share ? std::min(items, kernel.Cost() / kCostPerThread) : 1;
  if (threads > 1) threads = std::min(threads, pool.num_threads());
  if (threads <= 1 && bytes <= kStackBytes) {
    alignas(kVectorBytes) T scratch[kStackBytes / sizeof(T)];
    kernel(0, items, scratch);
    return true;
  }
  const auto work = [&kernel](Index begin, Index end, void* scratch) {
    kernel(begin, end, static_cast<T*>(scratch));
  };
  const Index turn = threads > 1 ? DivideUp(items, threads * kTurnsPerThread) : items;
  const auto job = std::make_shared<Job>(work, items, turn, bytes);
  const auto scratch = job->Allocate();
  if (!scratch) return false;
  if (threads > 1) TheBoard().Post(job, pool, threads - 1);
  job->Join(scratch, false);
  job->Wait();
  return true;
}

}  // namespace deepfp
