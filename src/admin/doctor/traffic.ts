// What the log and health show of this node's own traffic. No request is sent to find that out.
import { describeFailure, type Health, type RecentFailure } from '../../shared/contracts/health.ts';
import { describeRequest, type LogLine } from '../../shared/contracts/log-lines.ts';
import { MINUTE, SECOND } from '../../shared/limits.ts';
import { LEVELS, type Level } from '../../shared/log-levels.ts';
import { isLoopback, unmapped } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { type Finding, findingOf } from '../checks/findings.ts';
import type { RecentLog } from '../log-reader.ts';
import { ago, checkPulls, checkPushes, FORBIDDEN_IN_A_ROW, GRANT_PULLS, isRecent } from './transfers.ts';

const MOST_REFUSALS = 10;

/** A refusal that repeats is logged as a count, with the fields of the last one. */
const REFUSAL = /^(?:repeated \d+ times: )?refused: (?<cause>[^;]*)(?:; (?<remedy>.*))?/s;

/** The values of a refusal's `error` that a rule of access asks for, and those that show that something is amiss. */
const BY_RULE = ['account-not-allowed', 'access-limit', 'route-closed', 'refused'];
const FAULTS = ['no-primary', 'account-unknown', 'overloaded', 'malformed'];

/** Health has only a refusal's words. These are of root on the queue, a missing primary, and an unknown caller. */
const WORDS_OF_FAULT = /^account root |ANKA_PROXY_PUSH_URL|account cannot be found/;

export const isRefusal = ({ msg = '' }: LogLine): boolean => REFUSAL.test(msg);

/** `logLevel` is unknown to an account that may not read the settings. */
export function checkTraffic(log: RecentLog, health: Health | undefined, logLevel?: Level): Finding[] {
  const whyUnknown = log.whyMissing ?? whyRequestsAreHidden(log, logLevel);
  const transfers = whyUnknown
    ? ['pulls', 'pushes'].map((check): Finding => ({ check, result: 'skipped', detail: whyUnknown }))
    : [checkPulls(log.lines), checkPushes(log.lines)];
  const settingsReadAt = Date.now() - (health?.settingsAgeSeconds ?? Infinity) * SECOND;
  const refusals = checkRefusals(log.lines, settingsReadAt);

  // Health stands in for what the log cannot show.
  const recent = (health?.recentFailures ?? []).filter((failure) => refusals.length === 0 || !isOurRefusal(failure));
  const forbidden = recent.filter(isForbiddenPull).reduce((total, { count }) => total + count, 0);
  const arePullsForbidden = whyUnknown !== undefined && forbidden >= FORBIDDEN_IN_A_ROW;
  return [...recent.map((failure) => aboutRecentFailure(failure, arePullsForbidden)), ...transfers, ...refusals];
}

/** A log of failures alone would make a node that works look broken. */
function whyRequestsAreHidden({ lines }: RecentLog, logLevel: Level | undefined): string | undefined {
  const isAboveInfo = (level: Level) => LEVELS.indexOf(level) > LEVELS.indexOf('info');
  const need = 'requests that work are logged only if ANKA_PROXY_LOG_LEVEL is info or lower';
  if (logLevel) return isAboveInfo(logLevel) ? `the log level is ${logLevel}; ${need}` : undefined;
  const hasOnlyWarnings = lines.length > 0 && lines.every(({ level }) => isAboveInfo(level));
  return hasOnlyWarnings ? `the log holds only warnings; ${need}` : undefined;
}

const isOurRefusal = ({ by, status }: RecentFailure) => by === 'proxy' && status === 403;

const isForbiddenPull = ({ listener, by, status, lastRequest }: RecentFailure) =>
  listener === 'registry' && by === 'server' && status === 403 && lastRequest.startsWith('GET ');

function aboutRecentFailure(failure: RecentFailure, arePullsForbidden: boolean): Finding {
  const check = 'recent requests';
  if (isOurRefusal(failure) && !WORDS_OF_FAULT.test(failure.message)) {
    const [cause = ''] = failure.message.split('; ');
    return { check, result: 'ok', detail: describeFailure({ ...failure, message: `the proxy refused it: ${cause}` }) };
  }
  const detail = describeFailure(failure);
  if (arePullsForbidden && isForbiddenPull(failure)) return { check, result: 'failed', detail, remedy: GRANT_PULLS };
  const remedy = `see \`anka-auth-proxy logs --since 15m\`${failure.by === 'server' ? ", and the server's own log" : ''}`;
  return { check, result: 'warning', detail, remedy };
}

/** One finding for the last refusal of each kind. Faults come first, so that no flood of other refusals hides one. */
function checkRefusals(lines: LogLine[], settingsReadAt: number): Finding[] {
  const refusals = lines.filter((line) => isRefusal(line) && line.error !== 'not-found');
  const kindOf = (line: LogLine) => [callerOf(line), line.listener, line.method, line.error, mayBeAgent(line)].join();
  const lastOfKind = new Map(refusals.map((line) => [kindOf(line), line]));
  const latestFirst = [...lastOfKind.values()].sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
  const all = latestFirst.map((refusal) => aboutRefusal(refusal, settingsReadAt));
  const findings = ['failed', 'warning', 'ok'].flatMap((wanted) => all.filter(({ result }) => result === wanted));

  const next = findings[MOST_REFUSALS];
  if (!next) return findings;
  const detail = `and ${findings.length - MOST_REFUSALS} more, which \`anka-auth-proxy logs --level warn\` shows`;
  return [...findings.slice(0, MOST_REFUSALS), { check: 'refusals', result: next.result, detail }];
}

function aboutRefusal(refusal: LogLine, settingsReadAt: number): Finding {
  const { cause, remedy = '' } = REFUSAL.exec(refusal.msg ?? '')?.groups ?? {};
  const request = refusal.method && refusal.path ? describeRequest(refusal) : 'a request';
  const what = `${request} from ${callerOf(refusal)} was refused ${ago(refusal)}: ${cause}`;
  const finding = (result: Finding['result'], detail: string, advice?: string) =>
    findingOf('refusals', result, new Problem('refused', detail, advice));

  const { error = '' } = refusal;
  if (mayBeAgent(refusal)) {
    if (!isRecent(refusal)) return finding('ok', what);
    const isShutOut = error === 'account-not-allowed' && isCurrent(refusal, settingsReadAt);
    return finding(isShutOut ? 'failed' : 'warning', `${what}; that may be the node's agent`, remedy);
  }
  if (FAULTS.includes(error) && isRecent(refusal)) return finding('warning', what, remedy);
  return finding('ok', BY_RULE.includes(error) ? `access control works: ${what}` : what);
}

/** Only root counts. Any account can poll as an agent does, and must not get itself admitted by that. */
function mayBeAgent({ listener, account, method, path = '' }: LogLine): boolean {
  const isPull = listener === 'registry' && method === 'GET' && path.startsWith('/registry/');
  return account === 'root' && (listener === 'queue' || isPull);
}

/** Whether it is still going on, under the present settings. Repeats are logged at the end of their minute. */
function isCurrent({ repeats, time }: LogLine, settingsReadAt: number): boolean {
  const loggedAt = Date.parse(time);
  const countedFrom = repeats ? loggedAt - MINUTE : loggedAt;
  return Date.now() - loggedAt < 2 * MINUTE && countedFrom >= settingsReadAt - SECOND;
}

function callerOf({ account, client }: LogLine): string {
  if (account) return `account ${account}`;
  return client && !isLoopback(unmapped(client)) ? unmapped(client) : 'this Mac';
}
