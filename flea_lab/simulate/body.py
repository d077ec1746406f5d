"""The glucose and insulin model of Hovorka et al. (2004), per kilogram, in the paper's symbols.

It advances a minute at a time. People weigh 55-95 kg, and each has their own insulin sensitivities, liver
output and absorption times. We depart from the paper in two ways. Insulin sensitivities are scaled to 30-84%
of its means, which would need a basal rate of only 0.4 U/h. And the liver's output stops at zero.
"""

from dataclasses import dataclass

import numpy as np

from flea.scoring.glucose import MG_DL_PER_MMOL_L

STEP_MIN = 5  # inputs change this often; the equations advance a minute at a time

V_G, V_I = 0.16, 0.12  # distribution volumes of glucose and insulin, L/kg
K_12, K_E = 0.066, 0.138  # glucose transfer and insulin elimination, 1/min
K_A1, K_A2, K_A3 = 0.006, 0.06, 0.03  # deactivation of insulin's three actions, 1/min
A_G = 0.8  # the share of carbohydrate that reaches the blood
MMOL_PER_G = 100 / MG_DL_PER_MMOL_L


@dataclass(frozen=True)
class Physiology:
    """What differs between people. The defaults are the paper's."""

    weight_kg: float = 70.0
    egp_0: float = 0.0161  # the liver's output without insulin, mmol/kg/min
    f_01: float = 0.0097  # uptake that needs no insulin, mmol/kg/min
    s_it: float = 51.2e-4  # sensitivity of transport, 1/min per mU/L
    s_id: float = 8.2e-4  # of disposal, 1/min per mU/L
    s_ie: float = 520e-4  # of the liver, per mU/L
    t_max_i_min: float = 55.0
    t_max_g_min: float = 40.0

    def resting_insulin_mu_l(self, glucose_mg_dl: float) -> float:
        """The plasma insulin that holds a fasting person at this glucose, between 81 and 162 mg/dL."""
        q1 = glucose_mg_dl / MG_DL_PER_MMOL_L * V_G
        spare = self.egp_0 - self.f_01
        # With every derivative at zero, the glucose balance is a quadratic in insulin.
        a = self.s_id * (self.egp_0 * self.s_ie + q1 * self.s_it)
        b = self.egp_0 * self.s_ie * K_12 - spare * self.s_id
        return float((np.sqrt(b * b + 4 * a * spare * K_12) - b) / (2 * a))

    def resting_basal_u_per_h(self, glucose_mg_dl: float) -> float:
        return self.resting_insulin_mu_l(glucose_mg_dl) * V_I * K_E * self.weight_kg * 60 / 1000


def draw_physiology(rng: np.random.Generator) -> Physiology:
    mean = Physiology()
    # The paper's sensitivities give a basal need of only 0.4 U/h, which is low for an adult.
    sensitivity = rng.uniform(0.38, 0.7)
    turnover = rng.uniform(0.9, 1.1)
    return Physiology(
        weight_kg=rng.uniform(55, 95),
        egp_0=mean.egp_0 * turnover * rng.uniform(0.95, 1.1),
        f_01=mean.f_01 * turnover,
        s_it=mean.s_it * sensitivity * rng.uniform(0.8, 1.2),
        s_id=mean.s_id * sensitivity * rng.uniform(0.8, 1.2),
        s_ie=mean.s_ie * sensitivity * rng.uniform(0.8, 1.2),
        t_max_i_min=rng.uniform(42, 65),
        t_max_g_min=rng.uniform(35, 55),
    )


class Body:
    """The model's state, starting at rest."""

    def __init__(self, physiology: Physiology, glucose_mg_dl: float) -> None:
        self.physiology = p = physiology
        self.glucose_mg_dl = glucose_mg_dl
        i = p.resting_insulin_mu_l(glucose_mg_dl)
        s = i * V_I * K_E * p.t_max_i_min
        x1, x2, x3 = p.s_it * i, p.s_id * i, p.s_ie * i
        q1 = glucose_mg_dl / MG_DL_PER_MMOL_L * V_G
        self._state = (q1, x1 * q1 / (K_12 + x2), s, s, i, x1, x2, x3, 0.0, 0.0)

    def step(
        self,
        basal_u_per_h: float,
        bolus_u: float = 0.0,
        carbs_g: float = 0.0,
        sensitivity: float = 1.0,
        digestion: float = 1.0,
    ) -> list[float]:
        """Advance five minutes, and give the blood glucose in mg/dL at the start of each.

        `sensitivity` scales insulin's actions and `digestion` the gut's speed.
        """
        p = self.physiology
        q1, q2, s1, s2, i, x1, x2, x3, d1, d2 = self._state
        s1 += bolus_u * 1000 / p.weight_kg
        d1 += A_G * carbs_g * MMOL_PER_G / p.weight_kg
        u = basal_u_per_h * 1000 / 60 / p.weight_kg
        k_i, k_g = 1 / p.t_max_i_min, digestion / p.t_max_g_min
        course = []
        for _ in range(STEP_MIN):
            g = q1 / V_G
            course.append(g * MG_DL_PER_MMOL_L)
            uptake = p.f_01 * min(g / 4.5, 1.0)
            renal = 0.003 * max(g - 9, 0.0) * V_G
            liver = p.egp_0 * max(1 - x3, 0.0)
            exchange = x1 * q1 - K_12 * q2
            q1 += k_g * d2 + liver - uptake - renal - exchange
            q2 += exchange - x2 * q2
            x1 += K_A1 * (sensitivity * p.s_it * i - x1)
            x2 += K_A2 * (sensitivity * p.s_id * i - x2)
            x3 += K_A3 * (sensitivity * p.s_ie * i - x3)
            i += k_i * s2 / V_I - K_E * i
            s1, s2 = s1 + u - k_i * s1, s2 + k_i * (s1 - s2)
            d1, d2 = d1 - k_g * d1, d2 + k_g * (d1 - d2)
        self._state = (q1, q2, s1, s2, i, x1, x2, x3, d1, d2)
        self.glucose_mg_dl = q1 / V_G * MG_DL_PER_MMOL_L
        return course
