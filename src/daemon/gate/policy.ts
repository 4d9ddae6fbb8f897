// Which routes each forwarding listener lets through, and the access that they take.

import { Failure } from '../../shared/failure.ts';
import type { Settings } from '../../shared/settings/settings.ts';
import type { Access } from '../../shared/settings/values.ts';
import type { Permit } from '../forward/request.ts';
import { readingsOf } from './path-readings.ts';

const isRead = (method: string) => method === 'GET' || method === 'HEAD';

/** Keys and permissions. Closed at every access level. */
const MANAGEMENT = /^\/(v\d+\/apikey|(api|admin)(?![\w-]))/;

/** A client's own handshake, which gains nothing from us. Open at every access level. */
const TAP = /^\/tap\//;

const QUEUE_ROUTES = [
  { extra: undefined, path: /^\/queue\//, allows: () => true },
  { extra: 'status', path: /^\/api\/v1\/status$/, allows: (method: string) => method === 'GET' },
  { extra: 'agent-updates', path: /^\/pkg\//, allows: isRead },
  { extra: 'groups', path: /^\/api\/v1\/group$/, allows: (method: string) => method === 'GET' },
  { extra: 'groups', path: /^\/api\/v1\/node\/group$/, allows: (method: string) => method === 'POST' },
] as const;

/** For the log only. Push and pull routes are not published, so this is a guess from the method. */
const REGISTRY_PERMISSIONS: [request: RegExp, permission: string][] = [
  [/^DELETE \/registry\/(v2\/)?revert/, 'revert'],
  [/^DELETE /, 'delete_vm'],
  [/^GET \/registry\/disk/, 'get_disk_info'],
  [/^GET \/registry\/(v2\/)?vm(\/info)?$/, 'list_vms, or list or get_config on this template'],
  [/^(POST|PUT) (\/registry)?\/log/, 'send_log'],
  [/^GET /, 'pull_vm or download_vm, or pull on this template'],
  [/^HEAD /, 'head_push_vm, or push_tag on this template'],
  [/^/, 'push_vm or head_push_vm, or push_tag on this template'],
];

/**
 * A client whose URL ends in a slash sends `//registry/vm`, which the server would redirect to `/registry/vm`.
 * But some servers read `//x/admin` as a host and `/admin`. Such a target keeps its slashes, and is refused for them.
 */
export function withOneSlash(target: string): string {
  const afterHost = target.replace(/^\/\/+[^/]*/, '');
  return MANAGEMENT.test(afterHost) ? target : target.replace(/^\/+/, '/');
}

export function accessNeededFor(method: string, path: string): Access {
  if (isRead(method) || TAP.test(path)) return 'pull';
  return method === 'DELETE' ? 'manage' : 'push';
}

export function judgeRegistryRoute(method: string, path: string): Permit | Failure {
  const result = readingsOf(path);
  if ('ambiguity' in result) return refuseAmbiguity(result.ambiguity);
  const { readings } = result;
  if (readings.some((reading) => MANAGEMENT.test(reading)))
    return new Failure(
      'route-closed',
      'key and permission management is closed on this listener',
      'call the server directly',
    );

  const isTap = readings.some((reading) => TAP.test(reading));
  // Nodes send logs all the time. If those counted as a push, pushes would stay with one upstream for good.
  const isLog = /\/logs?(\/|$)/.test(path);
  return {
    withCredential: !isTap,
    repeatable: isRead(method),
    partOfPush: !isTap && !isLog && method !== 'GET' && method !== 'DELETE',
    isWrite: !isTap && !isRead(method),
    likelyPermission: () => REGISTRY_PERMISSIONS.find(([request]) => request.test(`${method} ${path}`))?.[1] ?? '',
  };
}

export function judgeQueueRoute(method: string, path: string, extras: Settings['queueExtras']): Permit | Failure {
  const result = readingsOf(path);
  if ('ambiguity' in result) return refuseAmbiguity(result.ambiguity);
  // A path that starts with a route's exact spelling and has no ambiguity stays inside it in every reading.
  const route = QUEUE_ROUTES.find((route) => route.path.test(path) && route.allows(method));
  if (!route) return new Failure('route-closed', 'this listener serves only /queue/', 'call the controller directly');
  if (route.extra && !extras.includes(route.extra))
    return new Failure('route-closed', 'this route is closed', `add ${route.extra} to ANKA_PROXY_QUEUE_EXTRAS`);
  return {
    withCredential: true,
    // Not even a GET is repeatable here, because a poll reserves a task.
    repeatable: false,
    partOfPush: false,
    isWrite: false,
    likelyPermission: () => "the controller's node permissions",
  };
}

function refuseAmbiguity(ambiguity: string): Failure {
  return new Failure(
    'route-closed',
    `the path has ${ambiguity}, which servers read in different ways`,
    'send it plainly',
  );
}
