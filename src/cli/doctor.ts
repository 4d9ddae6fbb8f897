import { loadSettings } from '../config/settings.ts';
import { examine } from '../doctor/doctor.ts';
import type { Finding } from '../doctor/findings.ts';
import { checkService } from '../doctor/local-checks.ts';
import { readHealth } from '../ops/health-client.ts';
import { printable } from '../text.ts';
import { locate } from './locate.ts';
import { paint, print, wrap } from './output.ts';
import { EXIT, installation, type SettingsFlags, sourcesOf } from './shared.ts';

const DETAIL_COLUMN = 26;

const MARKS = {
  ok: ['green', 'ok'],
  warning: ['yellow', 'warn'],
  failed: ['red', 'FAIL'],
  skipped: ['dim', '-'],
} as const;

export async function run(options: SettingsFlags & { json?: boolean }): Promise<number> {
  const findings = await diagnose(options);
  const broken = findings.find(({ result }) => result === 'failed');
  print(options.json ? JSON.stringify({ ok: !broken, findings }, null, 2) : describeFindings(findings));
  if (!broken) return EXIT.ok;
  return broken.check === 'settings' ? EXIT.settings : EXIT.failed;
}

export async function diagnose(options: SettingsFlags): Promise<Finding[]> {
  const installed = installation(options);
  const sources = sourcesOf(options, installed);
  const isOfService = sources.file !== undefined && sources.file === installed?.settings;
  const subject = {
    load: () => loadSettings(sources),
    file: sources.file,
    isOfService,
    ops: () => locate(options).ops,
  };
  const findings = await examine(subject);
  // What is wrong with the settings has been said above.
  const readAtService = async () => readHealth(...locate({ user: options.user }).ops);
  return [...findings, ...(await checkService(installed, installed && (await readAtService().catch(() => undefined))))];
}

/** Text that does not fit beside its check's name goes below it, so that every column stays straight. */
export function describeFindings(findings: Finding[]): string {
  const lines = findings.flatMap(({ check, subject, result, detail, remedy }, index) => {
    const [color, mark] = MARKS[result];
    const lead = `${paint(color, mark.padEnd(4))}  ${check.padEnd(18)}  `;
    const texts = [printable(detail), ...(remedy ? [`${paint('bold', 'remedy:')} ${printable(remedy)}`] : [])];
    const isNarrow = texts
      .join(' ')
      .replaceAll('/Application Support/', '/Application_Support/')
      .split(' ')
      .every(({ length }) => length <= 80 - DETAIL_COLUMN);
    const body = isNarrow
      ? texts.map((text, row) => wrap(text, row ? ' '.repeat(DETAIL_COLUMN) : lead))
      : [lead.trimEnd(), ...texts.map((text) => wrap(text, ' '.repeat(8)))];
    const heading = subject ? ['', paint('bold', wrap(printable(subject)))] : [''];
    return subject === findings[index - 1]?.subject ? body : [...heading, ...body];
  });
  return lines.join('\n');
}
