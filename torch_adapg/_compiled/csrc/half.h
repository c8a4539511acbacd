// Half-precision weights with a 16-bit remainder, as in _kernels/half_precision.py. All is in
// integer and float32 arithmetic, which every set of vector instructions has.
#pragma once

#include <cstdint>
#include <cstring>

#include "shrinkage.h"

template <class To, class From>
To bits_as(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

inline float power_of_two(float x) { return bits_as<float>(bits_as<uint32_t>(x) & 0x7F800000); }

struct BFloat16 {
  static float decoded(uint32_t half) { return bits_as<float>(half << 16); }

  // It works on the two halves of the bits, of which a vector holds twice as many. It rounds to the
  // nearest, and to even in a tie. Arithmetic leaves the lower half of a NaN zero. There is no
  // clamp, since a run has failed long before its weights overflow.
  static void narrow(float wide, uint16_t& weight, int16_t& remainder) {
    const uint16_t upper = bits_as<uint32_t>(wide) >> 16, lower = bits_as<uint32_t>(wide);
    const bool is_up = lower > uint16_t(0x8000 - (upper & 1));
    const uint16_t rounded = upper + is_up;
    // Rounding up to a power of two doubles the unit.
    const uint16_t halved = int16_t(lower + (lower >> 1 & 1)) >> 1;
    const bool is_doubled = is_up & !uint16_t(rounded & 0x7F);
    const uint16_t outward = is_doubled ? halved : lower;
    const bool is_negative = int16_t(upper) < 0;
    const uint16_t units = is_negative ? uint16_t(-outward) : outward;
    // A tie that lies above the weight is one unit too far for 16 bits.
    weight = rounded, remainder = int16_t(units - ((units == 0x8000) & (is_up == is_negative)));
  }

  static float unit(float rounded) { return power_of_two(rounded) * 0x1p-23f; }
};

struct Float16 {
  static constexpr float LARGEST = 65504.0f, TINY = 0x1p-14f;
  static constexpr uint32_t BIAS = (127 - 15) << 23;  // The exponents differ by this.

  static float decoded(uint32_t half) {
    const uint32_t size = half & 0x7FFF, sign = uint32_t(half & 0x8000) << 16;
    const uint32_t normal = (size << 13) + (size >= 0x7C00 ? 2 * BIAS : BIAS);
    const uint32_t subnormal = bits_as<uint32_t>(float(int32_t(size)) * 0x1p-24f);
    return bits_as<float>((size < 0x400 ? subnormal : normal) | sign);
  }

  // The magnitude is at most LARGEST, or NaN.
  static uint32_t encoded(float x) {
    const uint32_t bits = bits_as<uint32_t>(x), size = bits & 0x7FFFFFFF;
    const uint32_t normal = (size - BIAS + 0xFFF + (size >> 13 & 1)) >> 13;
    // Adding a half leaves the subnormal's digits, rounded, in the last places.
    const uint32_t subnormal = bits_as<uint32_t>(std::abs(x) + 0.5f) - bits_as<uint32_t>(0.5f);
    const uint32_t finite = std::abs(x) < TINY ? subnormal : normal;
    return (x != x ? 0x7E00 : finite) | (bits >> 16 & 0x8000);
  }

  static float unit(float rounded) { return at_least(power_of_two(rounded), TINY) * 0x1p-26f; }

  static void narrow(float wide, uint16_t& weight, int16_t& remainder) {
    constexpr float ROUNDER = 0x1.8p23f;  // Adding it leaves a whole number in the last bits.
    wide = clamped(wide, -LARGEST, LARGEST);
    const uint32_t half = encoded(wide);
    const float rounded = decoded(half), units = (wide - rounded) / unit(rounded);
    weight = half, remainder = bits_as<uint32_t>(clamped(units, -32768.0f, 32767.0f) + ROUNDER);
  }
};

template <class Half>
float widened(uint16_t weight, int16_t remainder) {
  const float rounded = Half::decoded(weight);
  return rounded + Half::unit(rounded) * float(remainder);
}
