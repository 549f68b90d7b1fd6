function program = find_deepfp()
%FIND_DEEPFP The path of the deepfp command.
%   That is DEEPFP_COMMAND, or the one installed with these files, or the first on the PATH.

cure = ['say where it is with setenv(''DEEPFP_COMMAND'', ''/path/to/deepfp''). In a terminal, ', ...
        '`python -m deepfp_jax matlab-path` prints that line'];
program = getenv('DEEPFP_COMMAND');
if ~isempty(program)
    if ~isfile(program)
        error('deepfp:command', 'DEEPFP_COMMAND is %s, which is not a file; %s', program, cure);
    end
    return
end

if ispc()
    scripts = 'Scripts';
    name = 'deepfp.exe';
else
    scripts = 'bin';
    name = 'deepfp';
end
folders = strsplit(getenv('PATH'), pathsep());
% A MATLAB that was started from the desktop does not have the virtual environment on its PATH.
packages = '^(.*)[\\/][Ll]ib(?:64)?[\\/](?:python[^\\/]*[\\/])?(?:site|dist)-packages[\\/]';
prefix = regexp(mfilename('fullpath'), packages, 'tokens', 'once');
if ~isempty(prefix)
    folders = [{fullfile(prefix{1}, scripts)}, folders];
end
for k = 1:numel(folders)
    program = fullfile(folders{k}, name);
    if ~isempty(folders{k}) && isfile(program)
        return
    end
end
error('deepfp:command', 'cannot find the deepfp command; %s', cure);
end
