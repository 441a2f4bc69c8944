/* The motor of motor.toml under the exported controller, whose command acts one sample late.
 *
 * It reads one start (current, speed) from each line. The setpoint steps after one second, and the load after two. It
 * prints the setpoint, the load and the speed at the end of each second.
 */
#include <stdio.h>

#include "control.c"

#define CLOCK 0.002
#define STRIDES 200 /* Euler steps in each hold */

static void run(double current, double speed)
{
    const float setpoints[] = {190, 220, 220};
    const double loads[] = {0, 0, 0.02};
    float measured[2] = {(float)current, (float)speed}, next;
    float acting = 9.053333f; /* the nominal voltage, until the first command arrives */
    certify_memory memory;

    certify_reset(&memory, measured, &setpoints[0]);
    for (int second = 0; second < 3; second++) {
        for (int sample = 0; sample < 500; sample++) {
            measured[0] = (float)current, measured[1] = (float)speed;
            certify_step(&memory, measured, &setpoints[second], &next);
            for (int stride = 0; stride < STRIDES; stride++) {
                double torque = 0.045 * current - 1e-5 * speed - loads[second];
                current += CLOCK / STRIDES * (acting - 1.2 * current - 0.045 * speed) / 0.8e-3;
                speed += CLOCK / STRIDES * torque / 6e-5;
            }
            acting = next;
        }
        printf("%g %g %g\n", setpoints[second], loads[second], speed);
    }
}

int main(void)
{
    double current, speed;
    while (scanf("%lf %lf", &current, &speed) == 2) run(current, speed);
    return 0;
}
