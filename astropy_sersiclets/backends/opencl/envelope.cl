// Envelopes exp(-depth * exp(A + B t + C t**2 + D t**3)), where t = ln(rho).

// A, B, C, D and depth, as a buffer holds them.
#define ENVELOPE_SIZE 5

real inner_exponential(global const stored *envelope, real t)
{
    real cubic = load(envelope[3]);
    for (int power = 2; power >= 0; power--) cubic = add(mul(cubic, t), load(envelope[power]));
    real largest = from_int(LARGEST_EXPONENT);
    return exponential(less(largest, cubic) ? largest : cubic);
}

real envelope_depth(global const stored *envelope) { return load(envelope[4]); }
