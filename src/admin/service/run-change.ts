// Runs a changing command through the pipeline, for a person or for a script.

import { type Command, Option } from 'commander';
import { messageOf } from '../../shared/failure.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import type { Problem } from '../../shared/problem.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import type { SettingsError } from '../../shared/settings/sources.ts';
import { duration, withUser } from '../../shared/terminal/flags.ts';
import { EXIT } from '../../shared/terminal/inputs.ts';
import { complain, print, takeWarnings, warn } from '../../shared/terminal/output.ts';
import { printableJson } from '../../shared/text.ts';
import { change, type Planner } from './change.ts';
import { printDryRun, progressOnStdout } from './change-output.ts';
import { findService } from './launchd/service.ts';
import type { Reporter } from './options.ts';
import type { Result } from './result.ts';

export interface ChangeFlags {
  user?: boolean;
  now?: boolean;
  maxWait?: number;
  /** Missing for the commands that start nothing. */
  wait?: number;
  strict?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

export function withService(base: Command): Command {
  const wait = new Option('--wait <duration>', 'how long it may take to get ready').argParser(duration);
  return withUser(base).addOption(wait.default(30_000, '30s'));
}

export const withRestart = (base: Command) => withQuietMoment(withService(base));

export const withStrict = (base: Command) =>
  base.option('--strict', 'refuse a name that is no setting, instead of warning');

export function withQuietMoment(base: Command): Command {
  return base
    .option('--now', 'do not wait for pulls and pushes to end')
    .option('--max-wait <duration>', 'cut those that have not ended after this long', duration);
}

export function forScripts(base: Command): Command {
  return base
    .option('--dry-run', 'try the change, and only print what it would do')
    .option('--json', 'print JSON: changed, ready, differences and warnings');
}

export interface ChangeCommand {
  layout: Layout;
  plan: Planner;
  /** Prints what has been done. It is called neither for a dry run nor with `--json`. */
  describe(result: Result): void;
  /** Prints more about a dry run that would change something. */
  describeDryRun?(result: Result): void;
  /** A further step after a change that has succeeded. Its problem fails the command, but the change stays. */
  afterwards?(result: Result, reporter: Reporter): Promise<Problem | undefined>;
}

/** Prints the result, and returns the exit code. `prepare` may throw. */
export async function runChange(flags: ChangeFlags, prepare: () => ChangeCommand): Promise<number> {
  const problem = flags.json ? await runForScript(flags, prepare) : await runForPerson(flags, prepare());
  if (problem) complain(problem);
  return problem ? EXIT.failed : EXIT.ok;
}

function runPipeline(flags: ChangeFlags, { layout, plan }: ChangeCommand, reporter: Reporter): Promise<Result> {
  const { dryRun: isDryRun, now, wait: waitMs = 0, maxWait: maxWaitMs } = flags;
  return change(layout, plan, { ...reporter, isDryRun, now, waitMs, maxWaitMs });
}

async function runForPerson(flags: ChangeFlags, command: ChangeCommand): Promise<Problem | undefined> {
  const reporter = progressOnStdout();
  const result = await runPipeline(flags, command, reporter);
  if (flags.dryRun) printDryRun(result, command.describeDryRun);
  else command.describe(result);
  return result.problem ?? command.afterwards?.(result, reporter);
}

/** Standard output gets exactly one object, also when the change fails. */
async function runForScript(flags: ChangeFlags, prepare: () => ChangeCommand): Promise<Problem | undefined> {
  const report = new ScriptReport();
  let layout: Layout | undefined;
  try {
    const command = prepare();
    layout = command.layout;
    const result = await runPipeline(flags, command, report.reporter);
    report.changed ||= result.changed;
    const problem = result.problem ?? (await command.afterwards?.(result, report.reporter));
    await report.print(layout, problem);
    return problem;
  } catch (error) {
    await report.print(layout, error);
    throw error;
  }
}

class ScriptReport {
  changed = false;
  readonly #differences: string[] = [];

  readonly reporter: Reporter = {
    say() {},
    onBusy() {},
    warn,
    onDifferences: (lines) => void this.#differences.push(...lines),
    onLastingChange: () => {
      this.changed = true;
    },
  };

  async print(layout: Layout | undefined, error: unknown): Promise<void> {
    const running = layout && (await findService(layout).catch(() => undefined));
    // The warnings of bad settings are printed only with their errors, after this.
    const cautions = (error as Partial<SettingsError> | undefined)?.cautions ?? [];
    const json = {
      changed: this.changed,
      ready: running?.health.ready ?? false,
      differences: this.#differences,
      warnings: [...takeWarnings(), ...cautions.map(({ message }) => message)],
      error: error ? hideSecrets(messageOf(error)) : undefined,
    };
    print(printableJson(json));
  }
}
