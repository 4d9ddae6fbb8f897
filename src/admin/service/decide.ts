// Decides from the state and the trial's findings whether a change goes on. It is pure.

import { type Health, isServing, servesWithLoginInForce } from '../../shared/contracts/health.ts';
import { isTransient } from '../../shared/failure.ts';
import { Problem } from '../../shared/problem.ts';
import { isInForce } from './plan/action.ts';
import type { Action, Desired, Plan } from './plan/plan.ts';
import { type Server, seemsToUseLogin, upstreamAt, usesLogin } from './servers.ts';
import type { CurrentState } from './state.ts';
import type { Findings, ServerFinding } from './trial.ts';

/** All that the table asks about one server. */
interface Facts {
  serviceServesFromIt: boolean;
  /** The service has the desired login at this server, and does not serve with it. */
  serviceFailsToo: boolean;
  /** The service does not have this server, and serves from one that it has. */
  isNewUrlOfWorkingService: boolean;
  isLoginOrProgramNew: boolean;
  /** The service is stopped, and is to start as it was. Another server of this kind has passed the trial. */
  isSpareOfStoppedService: boolean;
  /** The service may work in spite of the trial's refusal. */
  isRefusalInconclusive: boolean;
}

export interface Row {
  finds: 'Success' | 'An outage' | 'A refusal' | 'No result';
  /** Without it, the row applies to whatever the rows above have left. */
  and?: { words: string; holds(facts: Facts): boolean };
  decision: 'Go on' | 'Go on, with a warning' | 'Refuse';
  /** When this server counts towards exit 0, which needs one of each kind. Otherwise the exit code is 1. */
  exit0If?: 'It serves afterwards' | 'The login has worked on this node' | 'Never';
}

/** The first row that applies to a server counts. A test keeps the table in docs/operations.md equal to this one. */
export const TABLE: Row[] = [
  { finds: 'Success', decision: 'Go on', exit0If: 'It serves afterwards' },
  {
    finds: 'An outage',
    and: {
      words: 'The service serves from that server, and the login or the program is new',
      holds: (facts) => facts.serviceServesFromIt && facts.isLoginOrProgramNew,
    },
    decision: 'Refuse',
  },
  {
    finds: 'An outage',
    and: {
      words: 'The URL is new, and the service works with its present ones',
      holds: (facts) => facts.isNewUrlOfWorkingService,
    },
    decision: 'Refuse',
  },
  { finds: 'An outage', decision: 'Go on, with a warning', exit0If: 'The login has worked on this node' },
  {
    finds: 'A refusal',
    and: {
      words:
        'That does not show that the change is wrong: the present key may not list templates, or a key command is for another account',
      holds: (facts) => facts.isRefusalInconclusive,
    },
    decision: 'Go on, with a warning',
    exit0If: 'It serves afterwards',
  },
  {
    finds: 'A refusal',
    and: { words: 'The service has the same login, and fails there too', holds: (facts) => facts.serviceFailsToo },
    decision: 'Go on, with a warning',
    exit0If: 'Never',
  },
  {
    finds: 'A refusal',
    and: {
      words: 'The service is stopped, the login and the program stay, and another server of that kind works',
      holds: (facts) => facts.isSpareOfStoppedService,
    },
    decision: 'Go on, with a warning',
    exit0If: 'Never',
  },
  { finds: 'A refusal', decision: 'Refuse' },
  { finds: 'No result', decision: 'Refuse' },
];

/** What the trial found at one server, and the row that applies to that. */
export interface Verdict extends ServerFinding {
  row: Row;
}

export interface Decision {
  action: Action;
  /** One for each server that was tried. */
  verdicts: Verdict[];
  /** If this is set, nothing may be changed. */
  refusal?: Problem;
  warnings: Problem[];
  /** The names of the servers from which the changed service has to serve, or else the change is taken back. */
  mustServe: string[];
}

export function decide(state: CurrentState, plan: Plan, findings: Findings): Decision {
  const { action, desired, leadOfRefusal = 'nothing was changed, as' } = plan;
  if (!desired) return { action, verdicts: [], warnings: [], mustServe: [] };
  const { health, cannotListen } = findings;
  const verdicts = findings.servers.map((finding) => verdictOn(finding, desired, state, findings));
  const refusedBy = verdicts.find(({ row }) => row.decision === 'Refuse')?.problem;
  const cause = cannotListen ?? (refusedBy && blame(refusedBy, desired, health));
  const warnedOf = verdicts.filter(({ row }) => row.decision === 'Go on, with a warning');
  // The service pauses between its tries at a server that was down. If that works again, a reload ends the pause.
  const hasServerComeBack = verdicts.some((verdict) => hasComeBack(verdict, health));
  return {
    action: action === 'none' && hasServerComeBack ? 'reload' : action,
    verdicts,
    refusal: cause?.about(leadOfRefusal),
    warnings: warnedOf.flatMap(({ server, problem }) => (problem ? unproven(server, problem, desired) : [])),
    mustServe: verdicts.filter((verdict) => hasToServe(verdict, health)).map(({ server }) => server.name),
  };
}

function verdictOn(finding: ServerFinding, desired: Desired, state: CurrentState, findings: Findings): Verdict {
  const finds = kindOf(finding, findings.health);
  const facts = factsOf(finding, desired, state, findings);
  const row = TABLE.find((each) => each.finds === finds && (each.and?.holds(facts) ?? true));
  if (!row) throw new Error(`the table has no row for "${finds}"`);
  return { ...finding, row };
}

function kindOf({ server, problem }: ServerFinding, health?: Health): Row['finds'] {
  if (!problem) return 'Success';
  if (problem.code === 'no-finding') return 'No result';
  // While Anka is down, a gateway may answer in its place. Only the service, which has met Anka there, can tell.
  const mayBeGateway = problem.code === 'no-tap' || problem.code === 'not-anka';
  const isGateway = mayBeGateway && upstreamAt(server, health)?.state === 'unreachable';
  return isTransient(problem.code) || isGateway ? 'An outage' : 'A refusal';
}

function factsOf(finding: ServerFinding, desired: Desired, { service }: CurrentState, findings: Findings): Facts {
  const { server } = finding;
  const { health } = findings;
  const upstream = upstreamAt(server, health);
  const serves = upstream !== undefined && isServing(upstream);
  const isProgramNew = desired.program !== undefined || !service?.runsInstalledProgram;
  const startsAsItWas = !health && !desired.program && !desired.changesLogin;
  const hasWorkingPeer = findings.servers.some((other) => other.server.service === server.service && !other.problem);
  return {
    serviceServesFromIt: serves,
    serviceFailsToo: seemsToUseLogin(server, health, desired.changesLogin) && !serves,
    isNewUrlOfWorkingService: !upstream && (health?.upstreams.some(isServing) ?? false),
    isLoginOrProgramNew: isProgramNew || !usesLogin(server, health),
    isSpareOfStoppedService: startsAsItWas && hasWorkingPeer,
    isRefusalInconclusive: isInconclusive(finding, desired, health),
  };
}

function isInconclusive({ server, problem }: ServerFinding, desired: Desired, health?: Health): boolean {
  // The command may read a file that its account gets only with the change.
  if (problem?.code === 'key-command') return Boolean(desired.ownership.newPrivateFolder?.size);
  if (problem?.code !== 'may-not-list') return false;
  // A node whose key has lost the right to list still pulls, so it must still be able to start and to upgrade.
  if (!health) return !desired.changesLogin && desired.record.hasWorked(server);
  const upstream = upstreamAt(server, health);
  return upstream !== undefined && isServing(upstream) && seemsToUseLogin(server, health, desired.changesLogin);
}

/** The trial has worked at a server from which the service does not serve yet. */
function hasComeBack({ server, row }: Verdict, health?: Health): boolean {
  const upstream = upstreamAt(server, health);
  return row.finds === 'Success' && upstream !== undefined && !servesWithLoginInForce(upstream);
}

/** Where the trial has proven nothing, the change at least must not take away a server that works now. */
function hasToServe({ server, row }: Verdict, health?: Health): boolean {
  if (row.exit0If !== 'It serves afterwards') return false;
  const upstream = upstreamAt(server, health);
  return row.finds === 'Success' || (upstream !== undefined && isServing(upstream));
}

function unproven({ name }: Server, { code, problem }: Problem, { program, isFirstInstallation }: Desired): Problem {
  const what = program && !isFirstInstallation ? "this version's login" : 'the login';
  return new Problem(code, `${what} could not be proven at the ${name}: ${problem}`);
}

/** Says whether the version or the settings are at fault, and whether the fault is still on disk. */
function blame(cause: Problem, desired: Desired, health?: Health): Problem {
  const { layout, program, changesLogin } = desired;
  const subject = program && !changesLogin ? 'the trial of this version has failed' : 'the settings do not work';
  const remedies = [cause.remedy];
  // A login that is neither from this command nor in force has been put in the file by someone else.
  if (!changesLogin && !(health && isInForce(desired, health)))
    remedies.push(`${layout.settings} still holds them, and the service would use them at its next start`);
  return new Problem(cause.code, `${subject}: ${cause.problem}`, remedies.filter(Boolean).join('; '), { cause });
}
