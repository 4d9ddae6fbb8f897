// A new login, URL or program is tried first. It has to work at every server that is new or in use, and at one at least.
import { Login } from '../../shared/auth/login.ts';
import { isServing } from '../../shared/contracts/health.ts';
import { isTransient } from '../../shared/failure.ts';
import { asFutureService } from '../../shared/installation/service-account.ts';
import { accepts, bindError, hostAndPort } from '../../shared/net/addresses.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import { Problem } from '../../shared/problem.ts';
import { LOGIN_SETTINGS } from '../../shared/settings/definitions.ts';
import { LISTEN_SETTING, listenersOf, type Settings, URL_SETTING } from '../../shared/settings/settings.ts';
import { type Finding, hasFailed } from '../checks/findings.ts';
import { checkServer, LISTING_CHECK } from '../checks/server.ts';
import { isInUse, type Server, upstreamAt, usesLogin } from './installed/servers.ts';
import type { State } from './installed/state.ts';
import type { Plan } from './plan/plan.ts';

export interface Trial {
  passed: Server[];
  /** One for each server at which it has failed, but which the change can do without. */
  warnings: Problem[];
}

interface Attempt {
  server: Server;
  failure?: Finding;
}

/** Throws if the change is refused. */
export async function runTrial(state: State, plan: Plan): Promise<Trial> {
  const { action, isFirstInstallation, refusalLead = 'nothing was changed, as' } = plan;
  const needsPorts = action !== 'write only' && !isFirstInstallation;
  const cannotListen = needsPorts && (await whyCannotListen(plan.settings, state));
  if (cannotListen) throw cannotListen.about(refusalLead);

  const attempts = await tryAsService(plan, serversToTry(state, plan));
  const counted = attempts.filter((attempt) => !isExcused(attempt, state, plan));
  const decisive = counted.find((attempt) => attempt.failure && !isSpare(attempt.server, attempts, state, plan));
  if (decisive?.failure) throw refusalFor(decisive.failure, decisive.server, state, plan).about(refusalLead);

  const what = plan.program && !isFirstInstallation ? "this version's login" : 'the login';
  const warningFor = ({ server, failure }: Attempt) =>
    failure ? new Problem('unproven', `${what} could not be proven at the ${server.name}: ${failure.detail}`) : [];
  return {
    passed: attempts.filter(({ failure }) => !failure).map(({ server }) => server),
    warnings: attempts.flatMap(warningFor),
  };
}

function serversToTry(state: State, plan: Plan): Server[] {
  const { mode, action, servers } = plan;
  // A first `install --no-start` prepares a disk image, perhaps where no server can be reached.
  if (plan.isUntriable || (mode === 'install, no start' && plan.isFirstInstallation)) return [];
  if (isProgramNew(state, plan)) return servers;
  const health = state.service?.health;
  // A restart loses the key in use, which may not be the one that a command prints now, or that the file holds.
  const mayGetOtherKey = (server: Server) =>
    action === 'restart' && isInUse(server, health) && (server.hasKeyCommand || !usesLogin(server, health));
  return servers.filter(
    (server) => isUrlNew(server, state, plan) || isLoginNew(server, state, plan) || mayGetOtherKey(server),
  );
}

function isProgramNew({ service }: State, { program, action }: Plan): boolean {
  return program !== undefined || (action === 'restart' && service?.runsInstalledProgram === false);
}

function isUrlNew(server: Server, { service }: State, { installed }: Plan): boolean {
  if (service) return !upstreamAt(server, service.health);
  return !installed.get(URL_SETTING[server.service])?.some(({ href }) => href === server.url.href);
}

function isLoginNew(server: Server, { service }: State, plan: Plan): boolean {
  const { servers, record, action } = plan;
  if (usesLogin(server, service?.health)) return false;
  const inForce = service?.health.inForce?.logins;
  if (inForce && inForce[server.service] !== server.loginDigest) return true;
  // The service is stopped, or has not moved to this login here. The record shows whether it has passed a trial before.
  const hasWorked = servers.some((other) => other.service === server.service && record.hasWorked(other));
  return changesLogin(plan) || (action !== 'write only' && !hasWorked);
}

/** The command changes a login in the settings file. An edit that was made before the command does not count. */
function changesLogin({ stored, installed }: Plan): boolean {
  return LOGIN_SETTINGS.some((name) => stored.values[name] !== installed.values[name]);
}

/**
 * A change can do without a server that is neither new nor in use, if the trial has worked at another one. For a new
 * login that has to be one of the same kind, as a registry proves nothing about a controller.
 */
function isSpare(server: Server, attempts: Attempt[], state: State, plan: Plan): boolean {
  if (isUrlNew(server, state, plan) || isInUse(server, state.service?.health)) return false;
  const canStandIn = (other: Server) => other.service === server.service || !isLoginNew(server, state, plan);
  return attempts.some((other) => !other.failure && canStandIn(other.server));
}

/** A failure that does not show that the change is wrong. */
function isExcused({ server, failure }: Attempt, state: State, plan: Plan): boolean {
  // A node whose key has lost the right to list still pulls, so it must still be able to upgrade.
  if (failure?.check === LISTING_CHECK && failure.code === 'refused') return !isLoginNew(server, state, plan);
  // The command may read a file that its account gets only with the change.
  if (failure?.code === 'key-command') return Boolean(plan.ownership.newPrivateFolder?.size);
  // A first installation goes on during an outage until it has worked once, and so does `--no-start`.
  const mayWait = plan.hasNeverWorked || plan.mode === 'install, no start';
  return mayWait && isTransient(failure?.code ?? '') && !state.service?.health.upstreams.some(isServing);
}

/** Says whether the version or the settings are at fault, and whether the fault is still on disk. */
function refusalFor({ code = 'internal', detail, remedy }: Finding, server: Server, state: State, plan: Plan): Problem {
  const areSettingsNew = changesLogin(plan) || isUrlNew(server, state, plan) || isLoginNew(server, state, plan);
  const subject =
    isProgramNew(state, plan) && !areSettingsNew ? 'the trial of this version has failed' : 'the settings do not work';
  const isEditedByHand = areSettingsNew && !changesLogin(plan) && state.service?.health.inForce?.logins;
  const reminder = `${plan.layout.settings} still holds them, and the service would use them at its next start`;
  return new Problem(code, `${subject}: ${detail}`, [remedy, isEditedByHand && reminder].filter(Boolean).join('; '));
}

/** The new account never runs a key command that the old one wrote, because validation.ts has refused that. */
function tryAsService({ layout, ownership, settings }: Plan, servers: Server[]): Promise<Attempt[]> {
  const attempt = async (server: Server) => ({ server, failure: await tryLogin(server, settings) });
  return asFutureService(layout, ownership.account, () => Promise.all(servers.map(attempt)));
}

/** A second try gives a slow server more time. It also helps if another node's handshake with the same id cancels ours. */
export async function tryLogin(server: Server, { network }: Settings): Promise<Finding | undefined> {
  const endpoint = new Endpoint(server.url, network);
  const login = new Login(server.service, endpoint, server.credential);
  const firstFailure = async () => (await checkServer(login, network)).findings.find(hasFailed);
  const failure = (await firstFailure()) && (await firstFailure());
  endpoint.pool.closeIdle();
  return failure;
}

/** Says why the service could not listen at one of its addresses. */
export async function whyCannotListen(settings: Settings, { job, service }: State): Promise<Problem | undefined> {
  // A process of the service that does not answer may still hold the ports itself.
  if (job?.pid && !service) return undefined;
  const ours = Object.values(service?.health.listeners ?? {}).map((url) => Number(new URL(url).port));
  for (const [name, address] of listenersOf(settings)) {
    // The service will give up a port that it holds, so then only the host is tried.
    const error = await bindError(ours.includes(address.port) ? { ...address, port: 0 } : address);
    if (!error) continue;
    // macOS also refuses a port while another account's closed connections linger there, which passes by itself.
    if (error === 'EADDRINUSE' && !(await accepts(address))) continue;
    const cause = error === 'EADDRINUSE' ? 'another program listens there' : error;
    const problem = `${LISTEN_SETTING[name]}: ${hostAndPort(address)} is not available (${cause})`;
    return new Problem('port-unavailable', problem);
  }
  return undefined;
}
