import { OURS, TUNED } from './contenders.ts';
import { CROWD, type LookUps } from './look-ups.ts';
import type { Result } from './workloads.ts';

export interface Results {
  /** By workload and contender, one result for each round. */
  rounds: Record<string, Record<string, Result[]>>;
  /** By contender, in MiB. */
  memory: Record<string, { idle: number; peak: number }>;
  /** Ours, by workload, in MiB. */
  peaks: Record<string, number>;
  starts: { startMs: number; bareMs: number }[];
  lookUps: Record<string, LookUps[]>;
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
  const { rounds, memory, peaks, starts, lookUps } = results;
  const { shapes, names, values, ratios } = view(results);
  const others = names.filter((name) => name !== OURS && name !== TUNED);
  const added = (name: string, field: keyof Result) =>
    fixed(median(values(SMALL, name, field)) - median(values(SMALL, 'direct', field)), 0);
  return [
    table(
      [
        'Shape',
        'Throughput relative to tuned nginx',
        'GB/s',
        'CPU relative to tuned nginx',
        'CPU s per GiB',
        'Peak MiB',
      ],
      shapes.map((shape) => [
        shape,
        spread(ratios(shape, OURS, TUNED)),
        fixed(median(values(shape, OURS, 'speed'))),
        fixed(median(ratios(shape, OURS, TUNED, 'cpu'))),
        fixed(median(values(shape, OURS, 'cpu'))),
        fixed(peaks[shape], 0),
      ]),
    ),
    table(
      ['Throughput relative to this proxy', ...others],
      shapes.map((shape) => [shape, ...others.map((name) => fixed(median(ratios(shape, name, OURS))))]),
    ),
    table(
      ['Workload', 'Peak MiB'],
      Object.entries(peaks).flatMap(([workload, peak]) =>
        shapes.includes(workload) ? [] : [[workload, fixed(peak, 0)]],
      ),
    ),
    table(
      ['Small requests', 'Per second', 'Relative to this proxy', 'Added p50, µs', 'Added p99, µs'],
      (rounds[SMALL] ? names : []).map((name) => [
        name,
        spread(values(SMALL, name, 'rate'), 0),
        fixed(median(ratios(SMALL, name, OURS, 'rate'))),
        added(name, 'p50'),
        added(name, 'p99'),
      ]),
    ),
    table(
      ['Memory, MiB', 'Idle', 'Peak'],
      Object.entries(memory).map(([name, { idle, peak }]) => [name, fixed(idle, 0), fixed(peak, 0)]),
    ),
    table(
      ['Accounts', 'One new connection, ms', `${CROWD} at once, ms`, 'A pull beside 4 a second, GB/s'],
      Object.entries(lookUps).map(([name, each]) => {
        const all = (field: keyof LookUps) => each.map((round) => round[field]);
        return [name, spread(all('oneMs'), 0), spread(all('crowdMs'), 0), spread(all('speed'))];
      }),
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
