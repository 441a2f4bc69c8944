/* The plant of weak-motor.toml under the exported controller, sampled every PERIOD seconds.
 *
 * It reads one start (angle, rate) from each line, and prints the largest |angle| and |rate| of the last second.
 */
#include <math.h>
#include <stdio.h>

#define STRIDES 10 /* Runge-Kutta steps in each period */
#define SECONDS 10

void certify_control(const float *x, float *u);

static double acceleration(double angle, double rate, double torque)
{
    const double mass = 0.4, length = 0.5, friction = 0.05;
    return (9.81 * mass * length * sin(angle) - friction * rate + torque) / (mass * length * length);
}

static void advance(double *angle, double *rate, double torque, double h)
{
    double r1 = *rate, a1 = acceleration(*angle, r1, torque);
    double r2 = r1 + h / 2 * a1, a2 = acceleration(*angle + h / 2 * r1, r2, torque);
    double r3 = r1 + h / 2 * a2, a3 = acceleration(*angle + h / 2 * r2, r3, torque);
    double r4 = r1 + h * a3, a4 = acceleration(*angle + h * r3, r4, torque);
    *angle += h / 6 * (r1 + 2 * r2 + 2 * r3 + r4);
    *rate += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
}

int main(void)
{
    double angle, rate;
    while (scanf("%lf %lf", &angle, &rate) == 2) {
        double widest = 0, fastest = 0;
        for (double time = 0; time < SECONDS; time += PERIOD) {
            float measured[2] = {(float)angle, (float)rate}, torque;
            certify_control(measured, &torque);
            for (int stride = 0; stride < STRIDES; stride++) advance(&angle, &rate, torque, PERIOD / STRIDES);
            if (time > SECONDS - 1) widest = fmax(widest, fabs(angle)), fastest = fmax(fastest, fabs(rate));
        }
        printf("%g %g\n", widest, fastest);
    }
    return 0;
}
