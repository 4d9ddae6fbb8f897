import type { Command } from 'commander';
import { withSettings } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { fitsFromColumn, paint, print, wrap } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, printableJson, shellWord } from '../../shared/text.ts';
import { hasFailed } from '../checks/findings.ts';
import { diagnose } from '../doctor/doctor.ts';
import type { FindingWithCommand } from '../doctor/unused-keys.ts';

const DETAIL_COLUMN = 26;
const WIDE_DETAIL_COLUMN = 8;

const MARKS = {
  ok: ['green', 'ok'],
  warning: ['yellow', 'warn'],
  failed: ['red', 'FAIL'],
  skipped: ['dim', '-'],
} as const;

export function defineDoctor(program: Command): void {
  const doctor = command(program, 'doctor', 'find what is wrong, and say how to mend it', run);
  withSettings(doctor).option('--json', 'print JSON');
}

export async function run(options: SettingsFlags & { json?: boolean }): Promise<number> {
  const findings = await diagnose(options);
  const broken = findings.find(hasFailed);
  print(options.json ? printableJson({ ok: !broken, findings }) : describeFindings(findings));
  if (!broken) return EXIT.ok;
  return broken.check === 'settings' ? EXIT.settings : EXIT.failed;
}

export function describeFindings(findings: FindingWithCommand[]): string {
  const lines: string[] = [];
  let lastSubject: string | undefined;
  for (const finding of findings) {
    const { subject } = finding;
    if (subject !== lastSubject) lines.push('');
    if (subject !== lastSubject && subject) lines.push(paint('bold', wrap(printable(subject))));
    lines.push(...describeFinding(finding));
    if (finding.command) lines.push(describeCommand(finding.command));
    lastSubject = subject;
  }
  return lines.join('\n');
}

/** Text that does not fit beside its check's name goes below it, so that every column stays straight. */
function describeFinding({ check, result, detail, remedy }: FindingWithCommand): string[] {
  const [color, mark] = MARKS[result];
  const lead = `${paint(color, mark.padEnd(4))}  ${check.padEnd(18)}  `;
  const texts = [printable(detail)];
  if (remedy) texts.push(`${paint('bold', 'remedy:')} ${printable(remedy)}`);
  if (!texts.every((text) => fitsFromColumn(text, DETAIL_COLUMN)))
    return [lead.trimEnd(), ...texts.map((text) => wrap(text, ' '.repeat(WIDE_DETAIL_COLUMN)))];
  return texts.map((text, row) => wrap(text, row === 0 ? lead : ' '.repeat(DETAIL_COLUMN)));
}

/** Each path has a line of its own, and the whole can be pasted into a shell. */
function describeCommand(words: string[]): string {
  const indent = ' '.repeat(WIDE_DETAIL_COLUMN);
  const spaced = words.map((word) => (word.startsWith('/') ? `\\\n${indent}  ` : '') + printable(shellWord(word)));
  return indent + spaced.join(' ');
}
