// What the proxy itself has refused, by account and route.

import { describeRequest } from '../../../shared/contracts/log-lines.ts';
import { isLoopback, unmapped } from '../../../shared/net/addresses.ts';
import { Problem } from '../../../shared/problem.ts';
import { type Finding, findingOf } from '../../checks/findings.ts';
import { ago, isRecent, type Refusal, type Request, type Traffic } from './log.ts';
import { routeOf } from './route.ts';

const CHECK = 'refusals';
const MOST_FINDINGS = 10;

/** One finding for the last refusal of each kind, the latest first. */
export function checkRefusals({ requests, refusals }: Traffic): Finding[] {
  const lastOfKind = new Map(refusals.filter(isOfInterest).map((refusal) => [kindOf(refusal), refusal]));
  const latestFirst = [...lastOfKind.values()].sort((a, b) => b.endedAt - a.endedAt);
  const findings = latestFirst.slice(0, MOST_FINDINGS).map((refusal) => describe(refusal, requests));

  const others = latestFirst.slice(MOST_FINDINGS);
  if (others.length === 0) return findings;
  const more = new Problem('refused', `and ${others.length} more`, 'see `anka-auth-proxy logs --level warn`');
  return [...findings, findingOf(CHECK, others.some(isRecent) ? 'warning' : 'ok', more)];
}

/** At the ops listener, only a refusal that a setting would lift matters. The others are for routes that do not exist. */
const isOfInterest = ({ listener, message }: Refusal) => listener !== 'ops' || namesSetting(message);

const namesSetting = (text: string) => text.includes('ANKA_PROXY_');

function kindOf(refusal: Refusal): string {
  const { listener, method, path = '', message } = refusal;
  return JSON.stringify([callerOf(refusal), listener, method, routeOf(path), message]);
}

function describe(refusal: Refusal, requests: Request[]): Finding {
  const [cause, ...remedies] = refusal.message.split('; ');
  const remedy = remedies.join('; ');
  const request = refusal.method && refusal.path ? describeRequest(refusal) : 'a request';
  const problem = `${request} from ${callerOf(refusal)} was refused ${ago(refusal)}: ${cause}`;

  if (requests.some((later) => showsAllowed(later, refusal)))
    return findingOf(CHECK, 'ok', new Problem('refused', `${problem}; it has been let through since`));
  const advice = namesSetting(remedy) ? `to allow it, ${remedy}` : remedy;
  return findingOf(CHECK, isRecent(refusal) ? 'warning' : 'ok', new Problem('refused', problem, advice));
}

function callerOf(refusal: Refusal): string {
  const { account, client = '', host } = refusal;
  if (account) return `account ${account}`;
  const caller = isFromElsewhere(refusal) ? unmapped(client) : 'this Mac';
  return isForHost(refusal) ? `${caller}, with Host ${host},` : caller;
}

const isFromElsewhere = ({ client }: Refusal) => client !== undefined && !isLoopback(unmapped(client));

const isForHost = ({ message }: Refusal) => message.includes('ANKA_PROXY_ALLOW_HOSTS');

/** A forwarded request's line has no address and no headers, so it says nothing of a refusal for those. */
function showsAllowed(request: Request, refusal: Refusal): boolean {
  const isComparable = namesSetting(refusal.message) && !isFromElsewhere(refusal) && !isForHost(refusal);
  const isSame = (['listener', 'account', 'method', 'path'] as const).every(
    (field) => request[field] === refusal[field],
  );
  return isComparable && isSame && request.startedAt >= refusal.endedAt;
}
