// The kernels as XLA calls them. setup.py builds this file once for each instruction set.

#include <new>
#include <vector>

#include "contract.h"
#include "divide.h"
#include "inner.h"
#include "root.h"
#include "sharing.h"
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

ffi::Error RunContract(ffi::ThreadPool pool, bool may_share, In a, In b, Out c,
                       ffi::Span<const Index> axes, bool conjugate_a, bool conjugate_b,
                       bool hermitian) {
  return InPrecisionOf(a, [&](auto zero) {
    using T = decltype(zero);
    std::vector<Index> storage;
    const auto [batch, rows, depth, columns] = ListOffsets(axes.begin(), axes.end(), storage);
    const Contraction plan{batch, rows, depth, columns, conjugate_a, conjugate_b, hermitian};
    if (a.element_type() == ffi::C64 || a.element_type() == ffi::C128) {
      const Contract<T, true> kernel(plan, Numbers<T>(a), Numbers<T>(b), Numbers<T>(*c));
      return Share<T>(kernel, pool, may_share);
    }
    const Contract<T, false> kernel(plan, Numbers<T>(a), Numbers<T>(b), Numbers<T>(*c));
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

auto Bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<bool>("may_share"); }

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_contract, RunContract,
                              Bind()
                                  .Arg<In>()
                                  .Arg<In>()
                                  .Ret<In>()
                                  .Attr<ffi::Span<const Index>>("axes")
                                  .Attr<bool>("conjugate_a")
                                  .Attr<bool>("conjugate_b")
                                  .Attr<bool>("hermitian"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_divide, RunDivide,
                              Bind().Arg<In>().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_inner, RunInner, Bind().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(deepfp_root, RunRoot, Bind().Arg<In>().Ret<In>().Ret<In>().Ret<In>());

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
