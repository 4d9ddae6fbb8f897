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
}

const SMALL = 'small requests';

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (Number(sorted[(sorted.length - 1) >> 1]) + Number(sorted[sorted.length >> 1])) / 2;
}

const fixed = (value = Number.NaN, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits) : '-');
const spread = (values: number[], digits = 2) =>
  `${fixed(median(values), digits)} (${fixed(Math.min(...values), digits)}-${fixed(Math.max(...values), digits)})`;

function table(head: string[], rows: string[][]): string {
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
    toTuned: (workload: string, name: string, field: keyof Result = 'speed') =>
      values(workload, name, field).map((value, round) => value / Number(values(workload, TUNED, field)[round])),
  };
}

export function tables(results: Results): string {
  const { rounds, memory, peaks, starts, lookUps } = results;
  const { shapes, names, values, toTuned } = view(results);
  const others = names.filter((name) => name !== OURS && name !== TUNED);
  const added = (name: string, field: keyof Result) =>
    fixed(median(values(SMALL, name, field)) - median(values(SMALL, 'direct', field)), 0);
  return [
    table(
      ['Shape', 'Speed to tuned nginx', 'GB/s', 'CPU to tuned nginx', 'CPU s per GiB', 'Peak MiB'],
      shapes.map((shape) => [
        shape,
        spread(toTuned(shape, OURS)),
        fixed(median(values(shape, OURS, 'speed'))),
        fixed(median(toTuned(shape, OURS, 'cpu'))),
        fixed(median(values(shape, OURS, 'cpu'))),
        fixed(peaks[shape], 0),
      ]),
    ),
    table(
      ['Speed to tuned nginx', ...others],
      shapes.map((shape) => [shape, ...others.map((name) => fixed(median(toTuned(shape, name))))]),
    ),
    table(
      ['Workload', 'Peak MiB'],
      Object.entries(peaks).flatMap(([workload, peak]) =>
        shapes.includes(workload) ? [] : [[workload, fixed(peak, 0)]],
      ),
    ),
    table(
      ['Small requests', 'Per second', 'Added p50, µs', 'Added p99, µs'],
      (rounds[SMALL] ? names : []).map((name) => [
        name,
        spread(values(SMALL, name, 'rate'), 0),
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
    starts.length > 0 &&
      `Start to ready: ${spread(
        starts.map(({ startMs }) => startMs),
        0,
      )} ms, which is ${fixed(median(starts.map(({ startMs, bareMs }) => startMs / bareMs)), 1)} times \`node -e 0\`.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}

/** Bars of the median speed, ours above tuned nginx's. */
export function chart(results: Results): string {
  const { shapes, values } = view(results);
  const speed = (shape: string, name: string) => median(values(shape, name, 'speed'));
  const scale = 420 / Math.max(...shapes.flatMap((shape) => [speed(shape, OURS), speed(shape, TUNED)]));
  const text = (x: number, y: number, words: string, more = '') => `<text x="${x}" y="${y}"${more}>${words}</text>`;
  const COLORS = { [OURS]: '#0b62c4', [TUNED]: '#8a939e' };
  const rows = shapes.flatMap((shape, row) => [
    text(140, 54 + 34 * row, shape, ' text-anchor="end"'),
    ...Object.entries(COLORS).map(([name, color], line) => {
      const [y, width] = [36 + 34 * row + 14 * line, Math.round(scale * speed(shape, name))];
      return `<rect x="150" y="${y}" width="${width}" height="12" fill="${color}"/>${text(155 + width, y + 11, fixed(speed(shape, name)))}`;
    }),
  ]);
  const legend = Object.entries(COLORS).map(([name, color], index) =>
    text(150 + 170 * index, 22, `${name}, GB/s`, ` fill="${color}" font-weight="bold"`),
  );
  const open = `<svg xmlns="http://www.w3.org/2000/svg" width="620" height="${40 + 34 * shapes.length}" font-family="sans-serif" font-size="12">`;
  return `${[open, '<rect width="100%" height="100%" fill="#fff"/>', ...legend, ...rows, '</svg>'].join('\n')}\n`;
}
