// The kernels as XLA calls them. setup.py builds this file once for each instruction set.

#include <new>
#include <utility>
#include <vector>

#include "block.h"
#include "compare.h"
#include "contract.h"
#include "divide.h"
#include "gram.h"
#include "groups.h"
#include "indexed.h"
#include "inner.h"
#include "lq.h"
#include "mix.h"
#include "observe.h"
#include "receive.h"
#include "root.h"
#include "sharing.h"
#include "stretch.h"
#include "xla/ffi/api/ffi.h"

namespace deepfp {
namespace {

namespace ffi = xla::ffi;
using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

template <typename T>
T* Numbers(const ffi::AnyBuffer& buffer) {
  return static_cast<T*>(buffer.untyped_data());
}

Index FromEnd(const In& buffer, int axis) { return *(buffer.dimensions().end() - axis); }

Index Matrices(const In& buffer) {
  return static_cast<Index>(buffer.element_count()) / (FromEnd(buffer, 2) * FromEnd(buffer, 1));
}

// Calls `run` with a zero of the buffer's precision. No exception may reach XLA.
template <typename Run>
ffi::Error InPrecisionOf(const In& buffer, const Run& run) {
  const auto type = buffer.element_type();
  try {
    if (type == ffi::F32 || type == ffi::C64 ? run(0.0F) : run(0.0)) return ffi::Error::Success();
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): reported below
  }
  return {ffi::ErrorCode::kResourceExhausted, "Out of memory in a native kernel"};
}

template <typename T>
bool RunPlan(ffi::ThreadPool& pool, bool may_share, const In& a, const In& b, const In& c,
             const Contraction& plan) {
  if (a.element_type() == ffi::C64 || a.element_type() == ffi::C128) {
    const Contract<T, true> kernel(plan, Numbers<T>(a), Numbers<T>(b), Numbers<T>(c));
    return Share<T>(kernel, pool, may_share);
  }
  const Contract<T, false> kernel(plan, Numbers<T>(a), Numbers<T>(b), Numbers<T>(c));
  return Share<T>(kernel, pool, may_share);
}

ffi::Error RunContract(ffi::ThreadPool pool, bool may_share, In a, In b, Out c,
                       ffi::Span<const Index> axes, bool conjugate_a, bool conjugate_b,
                       bool hermitian) {
  return InPrecisionOf(a, [&](auto zero) {
    std::vector<Index> storage;
    const auto [batch, rows, depth, columns, none] = ListOffsets(axes.begin(), axes.end(), storage);
    const Contraction plan{batch, rows, depth, columns, conjugate_a, conjugate_b, hermitian};
    return RunPlan<decltype(zero)>(pool, may_share, a, b, *c, plan);
  });
}

// `count` is that of the leading axes.
Groups GroupsOf(const In& index, Index count, Index groups) {
  const Index entries = static_cast<Index>(index.element_count()) / count;
  return {{count, entries, groups}, Numbers<std::int32_t>(index)};
}

ffi::Error RunIndexed(ffi::ThreadPool pool, bool may_share, In a, In b, In index, Out c,
                      ffi::Span<const Index> axes, bool conjugate_a, bool conjugate_b, bool picks_c,
                      Index count, Index matrices) {
  return InPrecisionOf(a, [&](auto zero) {
    std::vector<Index> storage;
    const auto [batch, rows, depth, columns, entries] =
        ListOffsets(axes.begin(), axes.end(), storage);
    const Groups groups = GroupsOf(index, count, matrices);
    if (!picks_c && groups.members.size() < index.element_count()) {
      std::memset(c->untyped_data(), 0, c->size_bytes());
    }
    const auto numbers = static_cast<Index>((picks_c ? *c : b).size_bytes() / sizeof zero);
    const Indexed indexed({batch, rows, depth, columns, conjugate_a, conjugate_b, false}, entries,
                          groups, picks_c, numbers / groups.Count());
    return RunPlan<decltype(zero)>(pool, may_share, a, b, *c, indexed.Plan());
  });
}

ffi::Error RunGram(ffi::ThreadPool pool, bool may_share, In a, In b, In index, Out out) {
  return InPrecisionOf(a, [&](auto zero) {
    using T = decltype(zero);
    const Groups groups = GroupsOf(index, Matrices(*out) / FromEnd(*out, 3), FromEnd(*out, 3));
    const GramOfProducts<T> kernel({FromEnd(a, 2), FromEnd(a, 1), FromEnd(b, 1)}, groups,
                                   Numbers<T>(a), Numbers<T>(b), Numbers<T>(*out));
    return Share<T>(kernel, pool, may_share);
  });
}

ffi::Error RunDivide(ffi::ThreadPool pool, bool may_share, In b, In matrix, In shift, Out out) {
  return InPrecisionOf(b, [&](auto zero) {
    using T = decltype(zero);
    const Divide<T> kernel({Matrices(b), FromEnd(b, 2), FromEnd(b, 1), FromEnd(*out, 3)},
                           Numbers<T>(b), Numbers<T>(matrix), Numbers<T>(shift), Numbers<T>(*out));
    return Share<T>(kernel, pool, may_share);
  });
}

ffi::Error RunRoot(ffi::ThreadPool pool, bool may_share, In x, Out lower, Out inverse, Out excess) {
  return InPrecisionOf(x, [&](auto zero) {
    using T = decltype(zero);
    const Root<T> kernel({Matrices(x), FromEnd(x, 2), FromEnd(x, 1)}, Numbers<T>(x),
                         Numbers<T>(*lower), Numbers<T>(*inverse), Numbers<T>(*excess));
    return Share<T>(kernel, pool, may_share);
  });
}

ffi::Error RunInner(ffi::ThreadPool pool, bool may_share, In a, In b, Out out) {
  return InPrecisionOf(a, [&](auto zero) {
    using T = decltype(zero);
    const auto count = static_cast<Index>(out->element_count());
    const Index length = static_cast<Index>(a.size_bytes() / sizeof(T)) / count;
    const Inner<T> kernel{count, length, Numbers<T>(a), Numbers<T>(b), Numbers<T>(*out)};
    return Share<T>(kernel, pool, may_share);
  });
}

// Bit n of `given` says whether the kernel's n-th argument is among `arguments`.
template <template <typename> typename Kernel>
ffi::Error RunStretch(ffi::ThreadPool pool, bool may_share, ffi::RemainingArgs arguments,
                      ffi::RemainingRets results, ffi::Span<const Index> sizes, Index problems,
                      Index given, Index places) {
  Call call(problems, sizes.begin());
  const auto add = [&](const In& x) {
    call.Add(x.untyped_data(), static_cast<Index>(x.size_bytes()));
  };
  for (Index place = 0, next = 0; place < places; ++place, given /= 2) {
    given % 2 == 1 ? add(*arguments.get<In>(next++)) : call.Add(nullptr, 0);
  }
  for (std::size_t n = 0; n < results.size(); ++n) add(**results.get<In>(n));
  return InPrecisionOf(*arguments.get<In>(0), [&](auto zero) {
    return Share<decltype(zero)>(Kernel<decltype(zero)>(call), pool, may_share);
  });
}

template <typename T>
bool RunLq(Index count, Index rows, Index columns, const T* x, T* lower, T* basis) {
  try {
    Lq<T> factorise({rows, columns});
    for (Index n = 0; n < 2 * count * rows; n += 2 * rows) {
      factorise(x + n * columns, lower + n * rows, basis + n * columns);
    }
  } catch (const std::bad_alloc&) {
    return false;
  }
  return true;
}

auto Bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<bool>("may_share"); }

// What both products take after their arguments.
template <typename Binding>
auto AsProduct(Binding binding) {
  return std::move(binding)
      .template Ret<In>()
      .template Attr<ffi::Span<const Index>>("axes")
      .template Attr<bool>("conjugate_a")
      .template Attr<bool>("conjugate_b");
}

auto AsStretch() {
  return Bind()
      .RemainingArgs()
      .RemainingRets()
      .Attr<ffi::Span<const Index>>("sizes")
      .Attr<Index>("problems")
      .Attr<Index>("given")
      .Attr<Index>("places");
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_contract, RunContract,
                              AsProduct(Bind().Arg<In>().Arg<In>()).Attr<bool>("hermitian"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_divide, RunDivide,
                              Bind().Arg<In>().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_gram, RunGram, Bind().Arg<In>().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_indexed, RunIndexed,
                              AsProduct(Bind().Arg<In>().Arg<In>().Arg<In>())
                                  .Attr<bool>("picks_c")
                                  .Attr<Index>("count")
                                  .Attr<Index>("matrices"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_inner, RunInner, Bind().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_root, RunRoot, Bind().Arg<In>().Ret<In>().Ret<In>().Ret<In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_block, RunStretch<Block>, AsStretch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_compare, RunStretch<Compare>, AsStretch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_mix, RunStretch<Mix>, AsStretch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_observe, RunStretch<Observe>, AsStretch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_receive, RunStretch<Receive>, AsStretch());

// Python calls this one itself, so that no program depends on the columns. False if memory ran out.
extern "C" bool deepfp_lq(bool is_double, Index count, Index rows, Index columns, const void* x,
                          void* lower, void* basis) {
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    return RunLq(count, rows, columns, static_cast<const T*>(x), static_cast<T*>(lower),
                 static_cast<T*>(basis));
  };
  return is_double ? run(0.0) : run(0.0F);
}

// How many of AVX2 and AVX-512 the processor and the system support. Ask the portable build.
extern "C" int deepfp_vector_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 2 : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop

}  // namespace deepfp
