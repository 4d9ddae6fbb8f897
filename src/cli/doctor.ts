import { loadSettings } from '../config/settings.ts';
import { examine } from '../doctor/doctor.ts';
import type { Finding } from '../doctor/findings.ts';
import { checkService } from '../doctor/local-checks.ts';
import { readHealth } from '../ops/health-client.ts';
import { printable } from '../text.ts';
import { locate } from './locate.ts';
import { paint, print, wrap } from './output.ts';
import { EXIT, installation, type SettingsFlags, sourcesOf } from './shared.ts';

const MARKS = {
  ok: ['green', 'ok'],
  warning: ['yellow', 'warn'],
  failed: ['red', 'FAIL'],
  skipped: ['dim', '-'],
} as const;

export async function run(options: SettingsFlags & { json?: boolean }): Promise<number> {
  const installed = installation();
  const sources = sourcesOf(options, installed);
  const isOfService = sources.file !== undefined && sources.file === installed?.settings;
  const subject = {
    load: () => loadSettings(sources),
    file: sources.file,
    isOfService,
    ops: () => locate(options).ops,
  };
  const atService = installed && (await readHealth(...locate({}).ops).catch(() => undefined));
  const findings = [...(await examine(subject)), ...(await checkService(installed, atService))];

  const broken = findings.find(({ result }) => result === 'failed');
  if (options.json) print(JSON.stringify({ ok: !broken, findings }, null, 2));
  else show(findings);
  if (!broken) return EXIT.ok;
  return broken.check === 'settings' ? EXIT.settings : EXIT.failed;
}

function show(findings: Finding[]): void {
  let heading: string | undefined;
  for (const { check, subject, result, detail, remedy } of findings) {
    if (subject !== heading) print(subject ? `\n${paint('bold', printable(subject))}` : '');
    heading = subject;
    const [color, mark] = MARKS[result];
    print(wrap(printable(detail), `${paint(color, mark.padEnd(4))}  ${check.padEnd(18)}  `));
    if (remedy) print(wrap(`${paint('bold', 'remedy:')} ${printable(remedy)}`, ' '.repeat(26)));
  }
}
