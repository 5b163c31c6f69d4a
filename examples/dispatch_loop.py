"""A generated module in a dispatch loop: each hour's solve starts from the last certified dispatch.

    dae2sco compile three_bus.dae -o solver.py
    python dispatch_loop.py

`solver.py` must be beside this file, or on the path. Neither needs dae2sco to be installed.
"""

import solver

DEMAND = (1.00, 1.10, 1.20, 1.25, 1.22, 1.05)  # at bus 2, hour by hour, in p.u.


def dispatch(demands):
    """Yields each hour's solution. An hour without a certified dispatch is not used as a start."""
    last = None
    for demand in demands:
        solution = solver.solve(load={2: demand}, start=last, time_limit=60)
        if solution.status == "certified":
            last = solution
        yield solution


def main():
    print("hour  demand     p[1]   p[2]   p[3]       cost  of which stability")
    for hour, (demand, solution) in enumerate(zip(DEMAND, dispatch(DEMAND), strict=True), 1):
        if solution.status == "certified":
            outputs = " ".join(f"{power:6.3f}" for power in solution.values["p"].values())
            print(f"{hour:4}  {demand:6.2f}   {outputs}  {solution.objective:9.2f}  {solution.stability_cost:18.2f}")
        else:
            print(f"{hour:4}  {demand:6.2f}   {solution.status}: {solution.message}")


if __name__ == "__main__":
    main()
