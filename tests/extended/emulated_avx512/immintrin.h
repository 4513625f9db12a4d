/* Runs the unchanged AVX-512 and GFNI kernels on any CPU, with SIMDe's portable intrinsics. */
#pragma once
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

#define __mmask64 uint64_t
#define target(features) unused
#define __builtin_cpu_supports(feature) 1
#define IN_REGISTERS(a, b)

/* Like the instruction, and unlike SIMDe, this touches no byte that is masked out. */
static inline simde__m512i masked_load(uint64_t mask, const uint8_t *from) {
    uint8_t bytes[64];
    for (int i = 0; i < 64; i++) bytes[i] = mask >> i & 1 ? from[i] : 0;
    return simde_mm512_loadu_si512(bytes);
}
#undef _mm512_maskz_loadu_epi8
#define _mm512_maskz_loadu_epi8 masked_load
