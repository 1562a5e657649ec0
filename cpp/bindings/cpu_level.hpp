// The best x86-64 level that this processor and its operating system support.
#pragma once

namespace nldiff::bindings {

inline const char* best_cpu_level() {
#if defined(__x86_64__)
    // Every processor with these has the rest of its level too.
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi2")) {
        const bool v4 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                        __builtin_cpu_supports("avx512cd") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512vl");
        return v4 ? "v4" : "v3";
    }
#endif
    return "baseline";
}

}  // namespace nldiff::bindings
