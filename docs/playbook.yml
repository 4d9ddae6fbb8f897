# Installs, configures and upgrades anka-auth-proxy on a fleet. See "A fleet with Ansible" in recipes.md.
- name: Make each node run this bundle with these settings
  hosts: anka_nodes
  # One node goes first. The others follow five at a time, and the first failure ends the play.
  serial: [1, 5]
  any_errors_fatal: true
  become: true
  gather_facts: false

  tasks:
    # The files are only staged here, and `install` keeps its own copies. So staging is no change, and check mode does it too.
    - name: Make a private folder
      ansible.builtin.tempfile:
        state: directory
        prefix: anka-auth-proxy.
      register: staging
      changed_when: false
      check_mode: false

    - name: Install from that folder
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

        - name: Try the settings, apply them, and confirm that the node serves
          ansible.builtin.command:
            argv: "{{ command + proxy_flags | default([]) + (['--dry-run'] if ansible_check_mode else []) }}"
          vars:
            command:
              - "{{ staging.path }}/bin/anka-auth-proxy"
              - install
              - --config
              - "{{ staging.path }}/settings/settings.env"
              - --json
          register: install
          changed_when: install.rc == 0 and (install.stdout | from_json).changed

        - name: Show the differences
          ansible.builtin.debug:
            msg: "{{ (install.stdout | from_json).differences }}"
          when: install is changed

      always:
        - name: Remove the private folder
          ansible.builtin.file:
            path: "{{ staging.path }}"
            state: absent
          changed_when: false
