import { FLOOR, OURS, TUNED } from './contenders.ts';
import type { Result } from './workloads.ts';

export interface Results {
  /** By workload and contender, one result for each round. */
  rounds: Record<string, Record<string, Result[]>>;
  /** By contender, the CPU µs of a small request in each round, with all on one CPU at the same time. */
  atOnce: Record<string, number[]>;
  /** By contender, in MiB. */
  idle: Record<string, number>;
  /** Ours, by workload, in MiB. */
  peaks: Record<string, number>;
  starts: { startMs: number; bareMs: number }[];
  /** MiB/s of each transfer. */
  limited: Record<string, number[]>;
}

const SMALL = 'small requests';

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (Number(sorted[(sorted.length - 1) >> 1]) + Number(sorted[sorted.length >> 1])) / 2;
}

export const fixed = (value = Number.NaN, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits) : '-');
export const spread = (values: number[], digits = 2) =>
  `${fixed(median(values), digits)} (${fixed(Math.min(...values), digits)}-${fixed(Math.max(...values), digits)})`;

export function table(head: string[], rows: string[][]): string {
  return rows.length === 0
    ? ''
    : [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function view({ rounds }: Results) {
  const values = (workload: string, name: string, field: keyof Result) =>
    rounds[workload]?.[name]?.map((round) => Number(round[field])) ?? [];
  return {
    shapes: Object.keys(rounds).filter((workload) => workload !== SMALL),
    names: Object.keys(Object.values(rounds)[0] ?? {}),
    values,
    /** Round by round, so that a slow moment of the machine affects both sides. */
    ratios: (workload: string, name: string, base: string, field: keyof Result = 'speed') =>
      values(workload, name, field).map((value, round) => value / Number(values(workload, base, field)[round])),
  };
}

export function tables(results: Results): string {
  const { rounds, atOnce, idle, peaks, starts } = results;
  const { shapes, names, values, ratios } = view(results);
  const others = names.filter((name) => name !== OURS);
  const added = (name: string, field: keyof Result) =>
    fixed(median(values(SMALL, name, field)) - median(values(SMALL, 'direct', field)), 0);
  return [
    table(
      [
        'Shape',
        'GB/s',
        'Speed relative to the floor',
        'Speed relative to tuned nginx',
        'CPU s per GiB',
        'CPU relative to tuned nginx',
        'Peak MiB',
      ],
      shapes.map((shape) => [
        shape,
        fixed(median(values(shape, OURS, 'speed'))),
        spread(ratios(shape, OURS, FLOOR)),
        spread(ratios(shape, OURS, TUNED)),
        fixed(median(values(shape, OURS, 'cpu'))),
        fixed(median(ratios(shape, OURS, TUNED, 'cpu'))),
        fixed(peaks[shape], 0),
      ]),
    ),
    table(
      ["This proxy's speed relative to", ...others],
      Object.keys(rounds).map((workload) => [
        workload,
        ...others.map((name) => spread(ratios(workload, OURS, name, workload === SMALL ? 'rate' : 'speed'))),
      ]),
    ),
    table(
      ["This proxy's CPU time relative to", ...others],
      Object.keys(rounds).map((workload) => [
        workload,
        ...others.map((name) => fixed(median(ratios(workload, OURS, name, 'cpu')))),
      ]),
    ),
    table(
      ['Workload', 'Peak MiB'],
      Object.entries(peaks).flatMap(([workload, peak]) =>
        shapes.includes(workload) ? [] : [[workload, fixed(peak, 0)]],
      ),
    ),
    table(
      ['Small requests', 'Per second', 'CPU µs each', 'Added p50, µs', 'Added p99, µs'],
      (rounds[SMALL] ? names : []).map((name) => [
        name,
        spread(values(SMALL, name, 'rate'), 0),
        fixed(median(values(SMALL, name, 'cpu')), 0),
        added(name, 'p50'),
        added(name, 'p99'),
      ]),
    ),
    table(
      ['Small requests at once', 'CPU µs each', "This proxy's CPU time relative to that"],
      Object.entries(atOnce).map(([name, costs]) => [
        name,
        spread(costs, 0),
        spread(costs.map((cost, round) => Number(atOnce[OURS]?.[round]) / cost)),
      ]),
    ),
    table(
      ['Contender', 'Idle MiB'],
      Object.entries(idle).map(([name, mebibytes]) => [name, fixed(mebibytes, 0)]),
    ),
    table(
      ['Four transfers under 32 MiB/s', 'Together, MiB/s', 'Each'],
      Object.entries(results.limited).map(([name, rates]) => [
        name,
        fixed(rates.reduce((sum, rate) => sum + rate, 0)),
        rates.map((rate) => fixed(rate)).join(', '),
      ]),
    ),
    starts.length > 0 &&
      `Start to ready: ${spread(
        starts.map(({ startMs }) => startMs),
        0,
      )} ms, which is ${fixed(median(starts.map(({ startMs, bareMs }) => startMs / bareMs)), 1)} times \`node -e 0\`.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
