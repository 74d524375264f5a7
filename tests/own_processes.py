"""Processes as users would write them. They stand apart, so that other ranks can import them."""

import math

import edfem


class TraceLog(edfem.Process):
    parameters = {"speed": "10 um/s", "D": "100 um^2/s", "decay": "0.1 /s"}

    def __init__(self, direction=(1,), **parameters):
        super().__init__(**parameters)
        self.direction = direction

    def fields(self):
        squares = " + ".join(f"({axis} - 80*um)**2" for axis in "xyz"[: len(self.direction)])
        return [edfem.Field("level", "uM", initial=f"2*uM * exp(-({squares}) / (20*um)**2)")]

    def laws(self, m):
        velocity = [share * m.speed for share in self.direction]
        return {"level": edfem.Law(source=-m.decay * m.level, diffusivity=m.D, velocity=velocity)}


class Ringing(edfem.Process):
    def fields(self):
        return [edfem.Field("u", initial="1 + x / (100*um)"), edfem.Field("w", scale=1)]

    def laws(self, m):
        turning = 20 * math.pi
        du, dw = -m.u - turning * m.w, -m.w + turning * m.u
        return {"u": edfem.Law(source=du), "w": edfem.Law(source=dw)}


def process(laws, *fields, **parameters):
    """One with these laws, which are a function of m."""
    members = {"parameters": parameters, "fields": lambda _: fields, "laws": lambda _, m: laws(m)}
    return type("Mine", (edfem.Process,), members)()
