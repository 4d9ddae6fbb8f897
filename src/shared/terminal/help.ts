// Where commander's own help and errors say too little.
import { Command, type ErrorOptions, Help, type Option } from 'commander';

const WIDTH = 80;

class FullHelp extends Help {
  override helpWidth = WIDTH;

  /** The name alone leaves room for each summary on one line. */
  override subcommandTerm(command: Command): string {
    return command.name();
  }

  override optionDescription(option: Option): string {
    return super.optionDescription(option) + (option.mandatory ? ' (required)' : '');
  }

  override commandUsage(command: Command): string {
    return [super.commandUsage(command), ...requiredOptionsOf(command).map(({ flags }) => flags)].join(' ');
  }
}

export class HelpfulCommand extends Command {
  override createCommand(name?: string): Command {
    return new HelpfulCommand(name);
  }

  override createHelp(): Help {
    return new FullHelp();
  }

  override error(message: string, options?: ErrorOptions): never {
    return super.error(this.#fullerMessage(options?.code) ?? message, options);
  }

  #fullerMessage(code?: string): string | undefined {
    if (code === 'commander.missingMandatoryOptionValue') {
      const missing = requiredOptionsOf(this).filter((it) => this.getOptionValue(it.attributeName()) === undefined);
      const list = missing.map(({ flags }) => `'${flags}'`).join(', ');
      return `error: required option${missing.length > 1 ? 's' : ''} ${list} not specified`;
    }
    // The word itself is not repeated, as it may be a setting with its secret.
    if (code === 'commander.excessArguments' && this.commands.length > 0) return noSuchCommandIn(this);
    return undefined;
  }
}

/** Commander's own `help` goes only one command deep. */
export function defineHelp(program: Command): void {
  const help = program.command('help').description('display help for a command').argument('[command...]');
  help.action((names: string[]) => names.reduce(subcommandOf, program).help());
}

function subcommandOf(parent: Command, name: string): Command {
  return parent.commands.find((command) => command.name() === name) ?? parent.error(noSuchCommandIn(parent));
}

function noSuchCommandIn(parent: Command): string {
  const names = parent.commands.map((command) => command.name()).join(', ');
  return `error: '${parent.name()}' has no ${names ? `such command; it has ${names}` : 'commands'}`;
}

const requiredOptionsOf = (command: Command) => command.options.filter(({ mandatory }) => mandatory);
