/* The ceiling: jaxiv's work, on jaxiv's random stream, with one trial in each lane of a vector.
   Compile with -DDX, -DDZ and one of -DOTSG or -DTOSG. baselines.py calls it from a thread per core. */
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX512F__
#include <immintrin.h>
#define LANES 16
#else
#define LANES 8
#endif

typedef float F __attribute__((vector_size(4 * LANES)));
typedef uint32_t U __attribute__((vector_size(4 * LANES)));
typedef int32_t I __attribute__((vector_size(4 * LANES)));
#define FLOAT(x) __builtin_convertvector(x, F)
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

#ifdef TOSG
#define SLOTS (3 * DX + 1)
#else
#define SLOTS (DZ + DX + 1)
#endif
#define PAIRS (SLOTS < 8 ? 8 : 1) /* of steps, drawn at once */
#define ABREAST (PAIRS * SLOTS % 5 ? 4 : 5) /* hashes in flight, to hide their latency */

static inline F magnitude(F x) { return (F)((U)x & 0x7FFFFFFF); }

static inline F radius(U bits) {
    I u = (I)(FLOAT(bits) + 0.5f) - 0x3F3504F3;
    F m = (F)((u & 0x7FFFFF) + 0x3F3504F3) - 1;
    F p = -2 + m * (0.999999662f + m * (-0.666678666f + m * (0.500051674f + m * (-0.399269542f
        + m * (0.331035759f + m * (-0.297673666f + m * (0.288537584f - m * 0.179590563f)))))));
    F square = FLOAT(32 - (u >> 23)) * 1.38629436f + m * p;
#ifdef __AVX512F__
    return _mm512_sqrt_ps(square);
#else
    EACH(i, LANES) square[i] = sqrtf(square[i]);
    return square;
#endif
}

static inline F wave(F angle) {
    F a = magnitude(magnitude(angle) - 2) - 1, s = a * a;
    return a * (1.57079632f + s * (-0.645963761f + s * (0.0796899269f + s * (-0.0046741575f + s * 0.000151678532f))));
}

static void draw(uint32_t seed, U trial, uint32_t pair, F normals[PAIRS][2][SLOTS]) {
    static const int turns[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    U key[3] = {seed + (U){0}, trial, trial ^ seed ^ 0x1BD11BDA};
    U words[PAIRS * SLOTS + ABREAST][2];
    for (uint32_t first = 0; first < PAIRS * SLOTS; first += ABREAST) {
        U a[ABREAST], b[ABREAST];
        EACH(k, ABREAST) a[k] = key[0] + (pair + (first + k) / SLOTS), b[k] = key[1] + (first + k) % SLOTS;
        EACH(group, 5) {
            EACH(r, 4) EACH(k, ABREAST) {
                a[k] += b[k];
                b[k] = (b[k] << turns[group % 2][r] | b[k] >> (32 - turns[group % 2][r])) ^ a[k];
            }
            EACH(k, ABREAST) a[k] += key[(group + 1) % 3], b[k] += key[(group + 2) % 3] + (group + 1);
        }
        EACH(k, ABREAST) words[first + k][0] = a[k], words[first + k][1] = b[k];
    }
    for (int p = 0; p < PAIRS; p++)
        for (int s = 0; s < SLOTS; s++) {
            F r = radius(words[p * SLOTS + s][0]), angle = FLOAT((I)words[p * SLOTS + s][1]) * 0x1p-30f;
            normals[p][0][s] = r * wave(angle), normals[p][1][s] = r * wave(angle - 1);
        }
}

/* errors has shape (stops, trials), and trials is a multiple of LANES. */
void streams(uint32_t seed, int first, int last, int trials, int count, const int64_t *stops, const float *rates,
             const float *theta_star, const float *gamma_star, float *errors) {
    for (int base = first; base < last; base += LANES) {
        F theta[DX] = {0}, normals[PAIRS][2][SLOTS];
        U trial;
        EACH(i, LANES) trial[i] = base + i;
#ifdef OTSG
        F gamma[DZ][DX] = {0};
#endif
        for (int t = 0, k = 0; k < count; t++) {
            if (t % (2 * PAIRS) == 0) draw(seed, trial, t / 2, normals);
            const F *n = normals[t / 2 % PAIRS][t % 2];
            const float rate = rates[t];
            F x[DX], w[DX], residual;
#ifdef OTSG
            EACH(j, DX) x[j] = 0.5f * n[DZ + j], w[j] = (F){0};
            residual = -x[0] - 0.5f * n[DZ + DX];
            for (int i = 0; i < DZ; i++) EACH(j, DX) x[j] += n[i] * gamma_star[i * DX + j], w[j] += n[i] * gamma[i][j];
            EACH(j, DX) residual += w[j] * theta[j] - x[j] * theta_star[j], x[j] = rate * (w[j] - x[j]);
            for (int i = 0; i < DZ; i++) EACH(j, DX) gamma[i][j] -= n[i] * x[j];
#else /* gamma_star is the (DX, DX) root of the index's covariance */
            EACH(j, DX) w[j] = (F){0};
            EACH(i, DX) EACH(j, DX) w[j] += n[i] * gamma_star[i * DX + j];
            residual = -0.70710678f * n[DX] - 1.22474487f * n[3 * DX];
            EACH(j, DX) x[j] = w[j] + 1.41421356f * n[DX + j], w[j] += 1.41421356f * n[2 * DX + j];
            EACH(j, DX) residual += x[j] * (theta[j] - theta_star[j]);
#endif
            EACH(j, DX) theta[j] -= rate * residual * w[j];
            if (t + 1 == stops[k]) {
                F error = {0};
                EACH(j, DX) error += (theta[j] - theta_star[j]) * (theta[j] - theta_star[j]);
                memcpy(errors + (size_t)k++ * trials + base, &error, sizeof error);
            }
        }
    }
}
