// The type `real` from single-precision arithmetic alone. real_double.cl has the same functions.
//
// A bare float will not do. High orders are nearly degenerate on a stamp, so a fit may cancel six
// digits between modes, and the modes and moments of heavy wings leave the range of a float.
// A real is therefore (high + low) * 2**scale, with 1 <= |high| < 2: some 14 digits, at any size.
// Buffers hold the bits of IEEE doubles, so the host treats both builds alike.

// The rounding errors that are recovered below must be made as written.
#pragma OPENCL FP_CONTRACT OFF

typedef struct {
    float high, low;
    int scale;
} real;
typedef ulong stored;

#define SCALE_OF_ZERO (-(1 << 24))
#define FRACTION_BITS 0xfffffffffffffUL

// 2**n, and 0 where that underflows.
float power_of_two(int n) { return as_float(clamp(n + 127, 0, 254) << 23); }

// (high + low) * 2**scale, given |high| >= |low|.
real normalized(float high, float low, int scale)
{
    float sum = high + low;
    int shift = ((as_int(sum) >> 23) & 255) - 127;
    float factor = power_of_two(-shift);
    real out = {sum * factor, (low - (sum - high)) * factor,
                sum == 0.0f ? SCALE_OF_ZERO : scale + shift};
    return out;
}

real from_float(float a) { return normalized(a, 0.0f, 0); }
real from_int(int a) { return from_float((float)a); }
float to_float(real a) { return a.high * power_of_two(a.scale); }
bool is_zero(stored a) { return a << 1 == 0; }

// An infinity becomes 2**1024.
real load(stored a)
{
    int biased = (int)(a >> 52) & 2047;
    float sign = biased == 0 ? 0.0f : a >> 63 ? -1.0f : 1.0f;
    if (biased == 2047 && (a & FRACTION_BITS)) sign = NAN;
    float high = as_float(0x3f800000 | ((int)(a >> 29) & 0x7fffff));
    float low = (float)(int)(a & 0x1fffffff) * 0x1p-52f;
    return normalized(sign * high, sign * low, biased - 1023);
}

stored store(real a)
{
    if (isnan(a.high)) return 0x7ff8000000000000UL;
    if (a.scale < -1021) return 0;
    stored sign = a.high < 0.0f ? 1UL << 63 : 0;
    if (a.scale > 1023) return sign | 0x7ff0000000000000UL;
    long fraction = (long)(as_int(a.high) & 0x7fffff) << 29;
    int rest = convert_int_rte((sign ? -a.low : a.low) * 0x1p52f);
    // Just below a power of two, doubles are twice as dense.
    fraction += fraction == 0 && rest < 0 ? 2 * rest : rest;
    return sign | (stored)(((long)(a.scale + 1023) << 52) + fraction);
}

real scaled(real a, int shift)
{
    a.scale += shift;
    return a;
}

real halve(real a) { return scaled(a, -1); }

real add(real a, real b)
{
    int scale = max(a.scale, b.scale);
    float for_a = power_of_two(a.scale - scale), for_b = power_of_two(b.scale - scale);
    float x = a.high * for_a, y = b.high * for_b;
    float sum = x + y, from_y = sum - x;
    float error = (x - (sum - from_y)) + (y - from_y);
    return normalized(sum, error + (a.low * for_a + b.low * for_b), scale);
}

real sub(real a, real b)
{
    real negative = {-b.high, -b.low, b.scale};
    return add(a, negative);
}

bool less(real a, real b) { return sub(a, b).high < 0.0f; }

real mul(real a, real b)
{
    float product = a.high * b.high;
    float error = fma(a.high, b.high, -product);
    return normalized(product, fma(a.high, b.low, fma(a.low, b.high, error)), a.scale + b.scale);
}

// Devices may round division and sqrt loosely, hence two of Newton's steps.
real inverse(real a)
{
    real out = normalized(1.0f / a.high, 0.0f, -a.scale);
    for (int step = 0; step < 2; step++) out = add(out, mul(out, sub(from_int(1), mul(a, out))));
    return out;
}

real root(real a)
{
    int odd = a.scale & 1;
    real out = normalized(sqrt(odd ? 2.0f * a.high : a.high), 0.0f, (a.scale - odd) / 2);
    if (a.high == 0.0f) return out;
    real slope = normalized(0.5f / out.high, 0.0f, -out.scale);
    for (int step = 0; step < 2; step++) out = add(out, mul(slope, sub(a, mul(out, out))));
    return out;
}

real times_log_two(int n) { return mul(from_int(n), load(0x3fe62e42fefa39efUL)); }

real exponential(real a)
{
    float rough = to_float(a);
    if (isnan(rough)) return a;
    if (rough < LOG_SMALLEST) return from_int(0);
    if (rough > 710.0f) return normalized(1.0f, 0.0f, 1024);
    int doublings = convert_int_rte(rough * M_LOG2E_F);
    real rest = sub(a, times_log_two(doublings));
    // Taylor's series times 12!, whose coefficients a float holds exactly.
    real series = from_int(1);
    int coefficient = 1;
    for (int power = 12; power > 0; power--) {
        coefficient *= power;
        series = add(mul(series, rest), from_int(coefficient));
    }
    real inverse_factorial = load(0x3e21eed8eff8d898UL);
    return scaled(mul(series, inverse_factorial), doublings);
}

real logarithm(real a)
{
    float rough = log(a.high);
    real excess = sub(mul(scaled(a, -a.scale), exponential(from_float(-rough))), from_int(1));
    real correction = sub(excess, halve(mul(excess, excess)));
    return add(add(from_float(rough), correction), times_log_two(a.scale));
}
