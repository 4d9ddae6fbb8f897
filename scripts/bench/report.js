import { OURS, TUNED } from './contenders.js';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const fixed = (value, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits) : '-');
const spread = (values, digits) =>
  `${fixed(median(values), digits)} (${fixed(Math.min(...values), digits)}-${fixed(Math.max(...values), digits)})`;

function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** `rounds[workload][contender]` is a list of results, one for each round. */
export class Report {
  constructor({ rounds, memory, start }) {
    Object.assign(this, { rounds, memory, start });
    this.names = Object.keys(rounds.pull);
  }

  values(workload, name, field) {
    return this.rounds[workload][name].map((round) => round[field]);
  }

  /** Round by round, so that a slow moment of the machine affects both sides. */
  ratios(workload, name, peer, field = 'speed') {
    const theirs = this.values(workload, peer, field);
    return this.values(workload, name, field).map((value, round) => value / theirs[round]);
  }

  speeds(workloads) {
    const cell = (workload, name) =>
      name === TUNED
        ? `1 = ${spread(this.values(workload, name, 'speed'))} GB/s`
        : spread(this.ratios(workload, name, TUNED));
    return table(
      ['Speed', ...workloads],
      this.names.map((name) => [name, ...workloads.map((workload) => cell(workload, name))]),
    );
  }

  costs() {
    const workloads = ['pull', 'push', 'TLS pull', 'TLS push'];
    const row = (name) => [
      name,
      ...workloads.map((workload) => fixed(median(this.values(workload, name, 'cpu')))),
      fixed(this.memory[name].idle, 0),
      fixed(this.memory[name].peak, 0),
    ];
    return table(
      ['CPU seconds per GiB', ...workloads, 'idle MiB', 'peak MiB'],
      this.names.filter((name) => name !== 'direct').map(row),
    );
  }

  small() {
    const added = (name, field) =>
      fixed(median(this.values('small', name, field)) - median(this.values('small', 'direct', field)), 0);
    const row = (name) => [name, spread(this.values('small', name, 'rate'), 0), added(name, 'p50'), added(name, 'p99')];
    return table(['Small requests', 'per second', 'added p50, µs', 'added p99, µs'], this.names.map(row));
  }

  targets() {
    const versus = (workload, peer, field) => this.ratios(workload, OURS, peer, field);
    const { idle, peak, sized } = this.memory[OURS];
    const rows = [
      ...['pull', '4 pulls'].flatMap((workload) => [
        [`${workload}: speed to tuned nginx`, '>=', 0.9, versus(workload, TUNED)],
        [`${workload}: speed to http-proxy`, '>=', 1.8, versus(workload, 'http-proxy')],
        [`${workload}: CPU to tuned nginx`, '<=', 1.2, versus(workload, TUNED, 'cpu')],
      ]),
      ['push: speed to tuned nginx', '>=', 0.6, versus('push', TUNED)],
      ...['push', 'TLS pull', '4 TLS pulls', 'TLS push'].map((workload) => [
        `${workload}: speed to http-proxy`,
        '>=',
        1,
        versus(workload, 'http-proxy'),
      ]),
      ['small requests: rate to http-proxy', '>=', 1, versus('small', 'http-proxy', 'rate')],
      ['idle memory, MiB', '<=', 70, [idle]],
      ['peak memory in any workload, MiB', '<=', 128, [peak]],
      ...Object.entries(sized).map(([size, value]) => [
        `peak memory of a ${size} GiB pull and push, MiB`,
        '<=',
        128,
        [value],
      ]),
      [
        `start to ready (${fixed(median(this.start.ours), 0)} ms) to node -e 0`,
        '<=',
        4,
        this.start.ours.map((ms, round) => ms / this.start.bare[round]),
      ],
    ];
    const format = ([what, sign, goal, values]) => {
      const isMet = sign === '>=' ? median(values) >= goal : median(values) <= goal;
      return [
        what,
        `${sign} ${goal}`,
        values.length > 1 ? spread(values) : fixed(values[0], 0),
        isMet ? 'met' : '**missed**',
      ];
    };
    return table(['Target', 'Goal', 'Measured', ''], rows.map(format));
  }

  toString() {
    const speeds = [this.speeds(['pull', '4 pulls', 'push']), this.speeds(['TLS pull', '4 TLS pulls', 'TLS push'])];
    return [this.targets(), ...speeds, this.costs(), this.small()].join('\n\n');
  }

  /** Bars of the median speed with a plain upstream. */
  chart() {
    const workloads = ['pull', '4 pulls', 'push'];
    const speed = (workload, name) => median(this.values(workload, name, 'speed'));
    const scale = 170 / Math.max(...workloads.flatMap((workload) => this.names.map((name) => speed(workload, name))));
    const text = (x, y, words, more = '') => `<text x="${x}" y="${y}"${more}>${words}</text>`;
    const y = (row) => 40 + 24 * row;
    const panels = workloads.flatMap((workload, column) => {
      const x = 150 + 220 * column;
      const bars = this.names.map((name, row) => {
        const width = Math.round(scale * speed(workload, name));
        const bar = `<rect x="${x}" y="${y(row)}" width="${width}" height="16" fill="${name === OURS ? '#0b62c4' : '#b4bcc6'}"/>`;
        return bar + text(x + width + 5, y(row) + 13, fixed(speed(workload, name)));
      });
      return [text(x, 26, `${workload}, GB/s`, ' font-weight="bold"'), ...bars];
    });
    const labels = this.names.map((name, row) => text(140, y(row) + 13, name, ' text-anchor="end"'));
    const open = `<svg xmlns="http://www.w3.org/2000/svg" width="810" height="${y(this.names.length) + 8}" font-family="sans-serif" font-size="13">`;
    return `${[open, '<rect width="100%" height="100%" fill="#fff"/>', ...labels, ...panels, '</svg>'].join('\n')}\n`;
  }
}
