import { statSync } from 'node:fs';
import { loadSettings } from '../config/settings.ts';
import { examine } from '../doctor/doctor.ts';
import type { Finding } from '../doctor/findings.ts';
import { checkService } from '../doctor/local-checks.ts';
import { runLaunchctl } from '../launchd/launchctl.ts';
import { printable } from '../text.ts';
import { EXIT, installation, paint, print, type SettingsFlags, sourcesOf } from './shared.ts';

const MARKS = {
  ok: ['green', 'ok'],
  warning: ['yellow', 'warn'],
  failed: ['red', 'FAIL'],
  skipped: ['dim', '-'],
} as const;

export async function run(options: SettingsFlags & { json?: boolean }): Promise<number> {
  const installed = installation();
  const sources = sourcesOf(options, installed);
  const service = await checkService(installed, runLaunchctl);
  if (sources.file && sources.file === installed?.settings) becomeOwnerOf(sources.file);
  const findings = [...(await examine(() => loadSettings(sources), sources.file)), ...service];

  const broken = findings.find(({ result }) => result === 'failed');
  if (options.json) print(JSON.stringify({ ok: !broken, findings }, null, 2));
  else show(findings);
  if (!broken) return EXIT.ok;
  return broken.check === 'settings' ? EXIT.settings : EXIT.failed;
}

/** To see what the service sees, and so that root never runs a key command that a lesser account has written. */
function becomeOwnerOf(file: string): void {
  const { uid, gid } = statSync(file);
  if (process.getuid?.() !== 0 || uid === 0) return;
  process.setgroups?.([gid]);
  process.setgid?.(gid);
  process.setuid?.(uid);
}

function show(findings: Finding[]): void {
  let heading: string | undefined;
  for (const { check, subject, result, detail, remedy } of findings) {
    if (subject !== heading) print(subject ? `\n${paint('bold', printable(subject))}` : '');
    heading = subject;
    const [color, mark] = MARKS[result];
    print(`${paint(color, mark.padEnd(4))}  ${check.padEnd(18)}  ${printable(detail)}`);
    if (remedy) print(`${' '.repeat(26)}${paint('bold', 'remedy:')} ${printable(remedy)}`);
  }
}
