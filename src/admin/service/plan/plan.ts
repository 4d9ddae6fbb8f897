// What a command would do. Each kind of change has a planner that returns this, and making a plan changes nothing.
import type { SettingsDigests } from '../../../shared/installation/in-force.ts';
import type { Tree } from '../../../shared/os/files.ts';
import type { Problem } from '../../../shared/problem.ts';
import type { Link } from '../files/links.ts';
import type { NodeRecord } from '../record.ts';
import type { Server } from '../servers.ts';
import type { Inputs } from './inputs.ts';
import type { Stored } from './stored-settings.ts';

/**
 * What is done to the service. With `none` it is left as it is. With `write only` it gets the files at its next start,
 * because it is stopped or because of `--no-start`.
 */
export type Action = 'none' | 'write only' | 'reload' | 'restart' | 'stop';

export interface Plan {
  action: Action;
  /** Missing if the command leaves the settings alone, and so needs no trial. */
  desired?: Desired;
  /** How a refusal's message begins, if "nothing was changed, as" would not be true. */
  leadOfRefusal?: string;
  linksToMake: Link[];
  linksToRemove: Link[];
  /** Work that needs the service or its program, and that must not come before the quiet moment. */
  beforeStop?(): Promise<void>;
  /** The files and folders to delete once the service has stopped. */
  removals: string[];
  /** One line for each difference from what is installed. */
  differences: string[];
  warnings: Problem[];
}

export const NO_CHANGE: Plan = {
  action: 'none',
  linksToMake: [],
  linksToRemove: [],
  removals: [],
  differences: [],
  warnings: [],
};

/** The installation as it is to be. */
export interface Desired extends Inputs {
  /** There is no plist yet, so there is nothing to go back to. */
  isFirstInstallation: boolean;
  stored: Stored;
  /** The files of a program that is to be installed. Missing if the installed one stays. */
  program?: Tree;
  /** The service's program will be the one of this command. */
  willRunThisProgram: boolean;
  plist?: string;
  serviceJson: string;
  logFile: string;
  /** False if the service's account may have chosen the log's path, because root must not make folders for it. */
  mayMakeLogFolder: boolean;
  /** The paths that are not yet as desired. */
  writes: string[];
  /** Files in the private folder that no setting will name any more. */
  unused: string[];

  record: NodeRecord;
  /** What the service will have in force. */
  digests: SettingsDigests;
  servers: Server[];
  /** The command changes a server or a login in the settings file. Edits made before the command are ignored. */
  changesLogin: boolean;
}
