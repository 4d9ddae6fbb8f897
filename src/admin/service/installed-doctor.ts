// The trial by an installed program that is not the one of this command. Every version has `doctor --json`.
import { join } from 'node:path';
import { messageOf } from '../../shared/failure.ts';
import { MINUTE } from '../../shared/limits.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import { readText } from '../../shared/os/files.ts';
import { asRootIfSafe } from '../../shared/os/rights.ts';
import { runProgram, SYSTEM_PATH } from '../../shared/os/tools.ts';
import { NAMES } from '../../shared/settings/definitions.ts';
import { type Finding, hasFailed } from '../checks/findings.ts';
import { ENTRY_FILE } from './launchd/plist.ts';
import { nodeIn } from './launchd/program.ts';
import { keepsRootsRights } from './legacy.ts';
import type { Desired } from './plan/plan.ts';
import type { Server } from './servers.ts';
import type { CurrentState } from './state.ts';

/** Each of its steps has a limit of its own, well below this. */
const DOCTOR_MS = 3 * MINUTE;

export function needsInstalledDoctor({ program }: CurrentState, desired: Desired): boolean {
  if (desired.willRunThisProgram || desired.isFirstInstallation || !program?.version) return false;
  // A pipe, as from `<(command)`, has been read already, so another program cannot read it.
  const readsPipe = Object.values(desired.settings.files).some((file) => file?.mode === 0);
  return !keepsRootsRights(program) && !readsPipe;
}

/** Returns a function that gives the checks of one server. */
export async function runInstalledDoctor(
  state: CurrentState,
  desired: Desired,
): Promise<(server: Server) => Finding[]> {
  try {
    const findings = await runDoctor(state, desired);
    return (server) => checksOf(server, findings);
  } catch (error) {
    return () => [noFinding(`the installed program does not run: ${messageOf(error)}`)];
  }
}

function checksOf(server: Server, findings: Finding[]): Finding[] {
  // The subject of a key's check is `registry` or `controller`, so it concerns each server of that kind.
  const checks = findings.filter(
    ({ check, subject }) => check === 'settings' || subject === server.service || subject === server.name,
  );
  const hasTriedServer = checks.some(({ subject, result }) => subject === server.name && result === 'ok');
  if (hasTriedServer || checks.some(hasFailed)) return checks;
  return [noFinding(`the installed program's \`doctor\` says nothing of the ${server.name}`)];
}

function noFinding(detail: string): Finding {
  return {
    check: 'trial',
    result: 'failed',
    code: 'no-finding',
    detail,
    remedy: 'run `install` to replace that program',
  };
}

async function runDoctor({ layout, program }: CurrentState, { sources, settings }: Desired): Promise<Finding[]> {
  const entry = join(layout.program, ENTRY_FILE);
  const removed = (sources.without ?? []).filter((name) => program?.knows(name));
  const args = [entry, 'doctor', '--json', '--config', layout.settings, ...removed.map((name) => `--set=${name}=`)];
  // The new values go in the environment, because every account can read a command line.
  const stated = NAMES.filter((name) => settings.origins[name] === 'flag').map((name) => [name, settings.values[name]]);
  const env = { ...Object.fromEntries(stated), PATH: SYSTEM_PATH, HOME: sources.env.HOME };
  const node = nodeIn(readText(layout.plist)) ?? process.execPath;
  const { status, output } = await asRootIfSafe(entry, () =>
    runProgram(node, args, DOCTOR_MS, { env, endsWithUs: true }),
  );
  const findings = parseObject(output)?.findings;
  if (!Array.isArray(findings)) throw new Error(`its \`doctor\` exited with status ${status}, and printed no findings`);
  return findings;
}
