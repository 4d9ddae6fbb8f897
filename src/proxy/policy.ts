// What each forwarding listener lets through.
import type { Settings } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import { readingsOf } from './path-readings.ts';

const isRead = (method: string) => method === 'GET' || method === 'HEAD';

const REGISTRY_METHODS: Record<Settings['registryAccess'], (method: string) => boolean> = {
  pull: isRead,
  push: (method) => method !== 'DELETE',
  manage: () => true,
};

/** Keys and permissions. Closed at every access level. */
const MANAGEMENT = /^\/(v\d+\/apikey|(api|admin)(?![\w-]))/;

/** A client's own handshake, which gains nothing from us. Open at every access level. */
const TAP = /^\/tap\//;

const QUEUE_ROUTES = [
  { extra: undefined, path: /^\/queue\//, allows: () => true },
  { extra: 'status', path: /^\/api\/v1\/status$/, allows: (method: string) => method === 'GET' },
  { extra: 'agent-updates', path: /^\/pkg\//, allows: isRead },
] as const;

/** For the log only. Push and pull routes are not published, so this is a guess from the method. */
const REGISTRY_PERMISSIONS: [request: RegExp, permission: string][] = [
  [/^DELETE \/registry\/(v2\/)?revert/, 'revert'],
  [/^DELETE /, 'delete_vm'],
  [/^GET \/registry\/disk/, 'get_disk_info'],
  [/^GET \/registry\/(v2\/)?vm(\/info)?$/, 'list_vms'],
  [/^(POST|PUT) (\/registry)?\/log/, 'send_log'],
  [/^GET /, 'pull_vm or download_vm'],
  [/^HEAD /, 'head_push_vm'],
  [/^/, 'push_vm or head_push_vm'],
];

/** How an admitted request is to be treated. */
export interface Permit {
  withCredential: boolean;
  /** Harmless to send twice. */
  repeatable: boolean;
  /** May be one of the several requests of a push. */
  partOfPush: boolean;
}

export interface Policy {
  judge(method: string, path: string): Permit | Failure;
  likelyPermission(method: string, path: string): string;
}

export function registryPolicy(access: Settings['registryAccess']): Policy {
  return {
    judge: (method, path) =>
      judgeReadings(path, (readings) => {
        if (readings.some((reading) => MANAGEMENT.test(reading))) {
          return new Failure(
            'refused',
            'key and permission management is closed on this listener',
            'call the server directly',
          );
        }
        const isTap = readings.some((reading) => TAP.test(reading));
        if (!REGISTRY_METHODS[access](method) && !TAP.test(path)) {
          return new Failure(
            'refused',
            `${method} is not allowed with ${access} access`,
            'raise ANKA_PROXY_REGISTRY_ACCESS',
          );
        }
        // Nodes send logs all the time; counting those as a push would tie the proxy to one server for good.
        const partOfPush = !isTap && method !== 'GET' && method !== 'DELETE' && !/\/logs?(\/|$)/.test(path);
        return { withCredential: !isTap, repeatable: isRead(method), partOfPush };
      }),
    likelyPermission: (method, path) =>
      REGISTRY_PERMISSIONS.find(([request]) => request.test(`${method} ${path}`))?.[1] ?? '',
  };
}

export function queuePolicy(extras: Settings['queueExtras']): Policy {
  return {
    judge: (method, path) =>
      judgeReadings(path, () => {
        // A path that starts with a route's exact spelling and has no ambiguity stays inside it in every reading.
        const route = QUEUE_ROUTES.find((route) => route.path.test(path) && route.allows(method));
        if (!route) return new Failure('refused', 'this listener serves only /queue/', 'call the controller directly');
        if (route.extra && !extras.includes(route.extra)) {
          return new Failure('refused', 'this route is closed', `add ${route.extra} to ANKA_PROXY_QUEUE_EXTRAS`);
        }
        // Even a GET is not repeatable here: a poll reserves a task.
        return { withCredential: true, repeatable: false, partOfPush: false };
      }),
    likelyPermission: () => "the controller's node permissions",
  };
}

function judgeReadings(path: string, judge: (readings: string[]) => Permit | Failure): Permit | Failure {
  const result = readingsOf(path);
  if ('readings' in result) return judge(result.readings);
  return new Failure(
    'refused',
    `the path has ${result.ambiguity}, which servers read in different ways`,
    'send it plainly',
  );
}
