# Installs, configures, upgrades and removes anka-auth-proxy on a fleet. See "A fleet with Ansible" in recipes.md.
- name: Make each node run this bundle with these settings
  hosts: anka_nodes
  # One node goes first. The others follow five at a time, and no batch starts after a failure.
  serial: [1, 5]
  become: true
  gather_facts: false

  vars:
    program: "{{ staging.path }}/bin/anka-auth-proxy"
    is_present: "{{ proxy_state | default('present') != 'absent' }}"
    accounts: "{{ proxy_connect | default([]) }}"
    given_flags: "{{ proxy_flags | default([]) }}"
    user_flag: "{{ given_flags | select('eq', '--user') | list }}"
    stop_flags: "{{ (given_flags | join(' ') | regex_findall('--user|--now|--max-wait[= ][^ ]+') | join(' ')).split() }}"
    script_flags: "{{ ['--json'] + (['--dry-run'] if ansible_check_mode else []) }}"
    steps:
      install: "{{ ['install', '--strict', '--config', staging.path + '/settings/settings.env'] + given_flags }}"
      connect: "{{ ['connect'] + accounts + user_flag }}"
      disconnect: "{{ ['disconnect'] + accounts + user_flag }}"
      uninstall: "{{ ['uninstall'] + stop_flags + (['--purge'] if proxy_purge | default(false) | bool else []) }}"

  tasks:
    - name: Check proxy_state
      ansible.builtin.assert:
        that: proxy_state | default('present') in ['present', 'absent']
        quiet: true

    # The files are only staged here, and `install` keeps its own copies. So staging is no change, and check mode does it too.
    - name: Make a private folder
      ansible.builtin.tempfile:
        state: directory
        prefix: anka-auth-proxy.
      register: staging
      changed_when: false
      check_mode: false

    - name: Run the bundle from that folder
      check_mode: false
      block:
        - name: Copy the bundle
          ansible.builtin.copy:
            src: "{{ proxy_bundle }}"
            dest: "{{ staging.path }}/bundle.tar.gz"
            mode: "0600"
          changed_when: false

        # Ansible's unarchive module needs GNU tar, which macOS lacks.
        - name: Unpack the bundle
          ansible.builtin.command:
            argv: [tar, -xzf, bundle.tar.gz, --strip-components, "1"]
            chdir: "{{ staging.path }}"
          changed_when: false

        - name: Copy the settings and the key
          ansible.builtin.copy:
            src: "{{ proxy_settings }}/"
            dest: "{{ staging.path }}/settings/"
            mode: "0600"
            directory_mode: "0700"
          changed_when: false
          # `ansible-playbook --diff` would print the key.
          diff: false
          when: is_present | bool

        - name: Disconnect the accounts' anka CLIs
          ansible.builtin.command:
            argv: "{{ [program] + steps.disconnect + script_flags }}"
          register: disconnected
          changed_when: disconnected.rc == 0 and (disconnected.stdout | from_json).changed
          when: not is_present | bool and accounts | length > 0

        - name: Make the change, and confirm it
          ansible.builtin.command:
            argv: "{{ [program] + (steps.install if is_present | bool else steps.uninstall) + script_flags }}"
          register: made
          changed_when: made.rc == 0 and (made.stdout | from_json).changed

        - name: Connect the accounts' anka CLIs
          ansible.builtin.command:
            argv: "{{ [program] + steps.connect + script_flags }}"
          register: connected
          changed_when: connected.rc == 0 and (connected.stdout | from_json).changed
          when: is_present | bool and accounts | length > 0

        - name: Show the differences and the warnings
          ansible.builtin.debug:
            msg:
              differences: "{{ reports | map(attribute='differences') | flatten }}"
              warnings: "{{ warnings }}"
          vars:
            ran: "{{ [disconnected, made, connected] | selectattr('stdout', 'defined') | list }}"
            reports: "{{ ran | map(attribute='stdout') | map('from_json') | list }}"
            warnings: "{{ reports | map(attribute='warnings') | flatten }}"
          when: ran | select('changed') | list | length > 0 or warnings | length > 0

      always:
        - name: Remove the private folder
          ansible.builtin.file:
            path: "{{ staging.path }}"
            state: absent
          changed_when: false

    # `any_errors_fatal` would not do: old versions miss a failure inside a block, and new ones cut the other nodes short.
    - name: End the rollout if a node has failed, or could not be reached
      ansible.builtin.meta: end_play
      when: ansible_play_hosts | length < ansible_play_hosts_all | length
