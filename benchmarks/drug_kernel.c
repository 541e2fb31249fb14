/* The drug model's EKF by hand, as the limit for speed: final mean and covariance only.
   It has no gaps and no health checks. LANES runs share each SIMD operation; 4 fills an AVX2 register. */
#include <stddef.h>

#ifndef LANES
#define LANES 4
#endif
typedef double vec __attribute__((vector_size(8 * LANES)));

/* ys is (runs, steps) and out is (runs, 14); runs is a multiple of LANES. */
void drug_filter(const double *ys, ptrdiff_t runs, ptrdiff_t steps, const double *start,
                 double p0, double q, double r, double dt, double *out) {
    const vec zero = {0};
    for (ptrdiff_t run = 0; run < runs; run += LANES) {
        vec x0 = zero + start[0], x1 = zero + start[1], x2 = zero + start[2], x3 = zero + start[3];
        vec p00 = zero + p0, p11 = p00, p22 = p00, p33 = p00;
        vec p10 = zero, p20 = zero, p21 = zero, p30 = zero, p31 = zero, p32 = zero;
        for (ptrdiff_t step = 0;; step++) {
            vec y;
            for (int lane = 0; lane < LANES; lane++) y[lane] = ys[(run + lane) * steps + step];

            const vec inverse = 1 / (p11 + r), e = y - x1;
            const vec k0 = p10 * inverse, k1 = p11 * inverse, k2 = p21 * inverse, k3 = p31 * inverse;
            x0 += k0 * e, x1 += k1 * e, x2 += k2 * e, x3 += k3 * e;
            p00 -= k0 * p10, p20 -= k2 * p10, p30 -= k3 * p10;
            p22 -= k2 * p21, p32 -= k3 * p21, p33 -= k3 * p31;
            p10 -= k0 * p11, p21 -= k2 * p11, p31 -= k3 * p11, p11 -= k1 * p11;
            if (step == steps - 1) break;

            /* The rows of A are (a, 0, -g, 0), (b, c, g, -h) and two of the identity. */
            const vec b = dt * x2, a = 1 - b, c = 1 - dt * x3, g = dt * x0, h = dt * x1;
            const vec m00 = a * p00 - g * p20, m02 = a * p20 - g * p22, m03 = a * p30 - g * p32;
            const vec m10 = b * p00 + c * p10 + g * p20 - h * p30;
            const vec m11 = b * p10 + c * p11 + g * p21 - h * p31;
            const vec m12 = b * p20 + c * p21 + g * p22 - h * p32;
            const vec m13 = b * p30 + c * p31 + g * p32 - h * p33;
            p00 = a * m00 - g * m02 + q, p10 = a * m10 - g * m12;
            p11 = b * m10 + c * m11 + g * m12 - h * m13 + q;
            p20 = m02, p30 = m03, p21 = m12, p31 = m13, p22 += q, p33 += q;
            x1 = b * x0 + c * x1, x0 = a * x0;
        }
        const vec last[14] = {x0, x1, x2, x3, p00, p10, p11, p20, p21, p22, p30, p31, p32, p33};
        for (int lane = 0; lane < LANES; lane++)
            for (int i = 0; i < 14; i++) out[(run + lane) * 14 + i] = last[i][lane];
    }
}
