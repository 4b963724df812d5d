// The type `real` on a device with double precision. real_single.cl has the same functions.

#pragma OPENCL EXTENSION cl_khr_fp64 : enable

typedef double real;
typedef double stored;  // what a buffer holds

real load(stored a) { return a; }
stored store(real a) { return a; }
real from_int(int a) { return a; }
real halve(real a) { return 0.5 * a; }
bool is_zero(stored a) { return a == 0; }
bool less(real a, real b) { return a < b; }

real add(real a, real b) { return a + b; }
real sub(real a, real b) { return a - b; }
real mul(real a, real b) { return a * b; }
real inverse(real a) { return 1 / a; }
real root(real a) { return sqrt(a); }
real logarithm(real a) { return log(a); }
real exponential(real a) { return a < LOG_SMALLEST ? 0 : exp(a); }
