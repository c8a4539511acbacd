// exp and log1p to within a few roundings, with no branch or call, so that their loops vectorize.
#pragma once

#include <cstdint>
#include <cstring>

#include "../shrinkage.h"

namespace linear {

// It holds for |x| up to 700, and constant beyond.
inline double bounded_exp(double x) {
  constexpr double ROUNDER = 0x1.8p52;  // Adding it leaves the nearest integer in the last bits.
  constexpr double LOG2_HIGH = 0x1.62e42feep-1, LOG2_LOW = 0x1.a39ef35793c76p-33;
  x = clamped(x, -700.0, 700.0);
  const double rounded = x * (1 / (LOG2_HIGH + LOG2_LOW)) + ROUNDER, doublings = rounded - ROUNDER;
  const double r = (x - doublings * LOG2_HIGH) - doublings * LOG2_LOW, r2 = r * r, r4 = r2 * r2;
  const double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  const double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  const double high =
      (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  uint64_t bits;
  double power;
  std::memcpy(&bits, &rounded, sizeof bits);
  bits = (bits + 1023) << 52;
  std::memcpy(&power, &bits, sizeof power);
  return (1 + (r + r2 * (low + r4 * (middle + r4 * high)))) * power;
}

// It takes x in [0, 1], and uses the series of atanh. Above √2 − 1 it works on (1 + x) / 2.
inline double unit_log1p(double x) {
  const bool halved = x > 0.4142;
  const double z = (halved ? x - 1 : x) / (halved ? x + 3 : x + 2);
  const double s = z * z, s2 = s * s, s4 = s2 * s2;
  const double low = (1. / 3 + s * (1. / 5)) + s2 * (1. / 7 + s * (1. / 9));
  const double middle = (1. / 11 + s * (1. / 13)) + s2 * (1. / 15 + s * (1. / 17));
  const double tail = s * (low + s4 * (middle + s4 * (1. / 19 + s * (1. / 21))));
  return 2 * (z + z * tail) + (halved ? 0x1.62e42fefa39efp-1 : 0.0);
}

}  // namespace linear
