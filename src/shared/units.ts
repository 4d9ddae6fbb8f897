export const DAY_MS = 86_400_000;

const UNIT_MS: Record<string, number> = {
  d: DAY_MS,
  h: 3_600_000,
  m: 60_000,
  s: 1000,
  ms: 1,
  us: 1e-3,
  µs: 1e-3,
  ns: 1e-6,
};
const PART = /(\d+(?:\.\d*)?|\.\d+)(d|h|ms|m|s|us|µs|ns)/g;

/** Go's spelling, which Anka uses: `90s`, `5m0s`, `1.5h`; and days, `90d`. Returns milliseconds. */
export function parseDuration(text: string): number {
  if (text === '0') return 0;
  if (text === '' || text.replace(PART, '') !== '')
    throw new Error('should be a duration with a unit, such as 90s, 1h30m or 90d');
  let ms = 0;
  for (const [, amount, unit = ''] of text.matchAll(PART)) ms += Number(amount) * (UNIT_MS[unit] ?? 0);
  return ms;
}

export const toSeconds = (ms: number): number => Math.round(ms) / 1000;

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)}ms`;
  // Anything longer would be rounded to 60s.
  if (ms < 59_950) return `${Number((ms / 1000).toFixed(1))}s`;
  const seconds = Math.round(ms / 1000);
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m${seconds % 60}s`;
  if (ms >= 2 * DAY_MS) return `${Math.round(ms / DAY_MS)}d`;
  return `${Math.floor(seconds / 3600)}h${Math.floor(seconds / 60) % 60}m`;
}

export function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(power ? 1 : 0))} ${units[power]}`;
}

const PREFIXES: Record<string, number> = { '': 1, k: 1e3, m: 1e6, g: 1e9, ki: 2 ** 10, mi: 2 ** 20, gi: 2 ** 30 };

/** `32MiB/s`, `25 MB/s`, `100Mbit/s` or `100Mbps`, in bytes per second. `Mb/s` could mean either, so it is refused. */
export function parseRate(text: string): number {
  const [, amount, prefix = '', unit] = /^(\d+(?:\.\d+)?) *([kKmMgG]i?)?(B\/s|[bB]its?\/s|bps)$/.exec(text) ?? [];
  if (!unit) throw new Error('should be a rate with a unit, such as 32MiB/s, 25MB/s or 100Mbit/s');
  return (Number(amount) * (PREFIXES[prefix.toLowerCase()] ?? 1)) / (unit === 'B/s' ? 1 : 8);
}
